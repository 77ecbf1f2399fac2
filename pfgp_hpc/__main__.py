from pfgp_hpc.cli import main

main()
