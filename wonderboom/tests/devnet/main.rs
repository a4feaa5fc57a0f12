//! The `wonderboom` binary, run as its users run it. They read `/proc`, so they need Linux.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod api;
mod bad_input;
mod censorship;
mod connections;
mod engine;
mod finality;
mod fork;
mod harness;
mod interop;
mod operators;
mod rewards;
mod signing;
mod studies;
mod transition;
