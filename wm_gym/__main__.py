from wm_gym.cli import main

main()
