from dynosim.cli.main import main

main()
