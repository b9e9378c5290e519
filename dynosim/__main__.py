from dynosim.cli.main import program

program()
