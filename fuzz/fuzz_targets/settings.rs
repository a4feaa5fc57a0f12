#![no_main]

wonderboom_fuzz::program!(settings);
