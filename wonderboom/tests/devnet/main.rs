//! The `wonderboom` binary, run as its users run it. They read `/proc`, so they need Linux.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod api;
mod attackers;
mod bad_input;
mod broadcast_validation;
mod censorship;
mod connections;
mod crashes;
mod dashboard;
mod engine;
mod equivocation;
mod exchanges;
mod execution_clients;
mod explorers;
mod finality;
mod flood;
mod fork;
mod harness;
mod hosts;
mod install;
mod interop;
mod joining;
mod lodestar;
mod long_runs;
mod namespaces;
mod operators;
mod peer;
mod proposals;
mod proxies;
mod rewards;
mod signing;
mod stalls;
mod stock_node;
mod storage;
mod studies;
mod transition;
mod unmasking;
mod wire;
