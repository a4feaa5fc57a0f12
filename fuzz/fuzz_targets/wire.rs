#![no_main]

wonderboom_fuzz::program!(wire);
