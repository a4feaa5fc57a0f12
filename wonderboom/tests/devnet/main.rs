//! The `wonderboom` binary, run as its users run it. They read `/proc`, so they need Linux.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod api;
mod bad_input;
mod censorship;
mod connections;
mod finality;
mod harness;
mod rewards;
mod studies;
mod transition;
