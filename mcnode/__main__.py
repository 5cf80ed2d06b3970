from mcnode.cli.main import main

main()
