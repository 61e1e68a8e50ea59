from keygrove.cli.main import main

main()
