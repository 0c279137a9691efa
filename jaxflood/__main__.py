from jaxflood.cli import main

main()
