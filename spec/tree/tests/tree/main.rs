#![cfg(test)]

mod aggregation;
mod fixture;
mod packing;
mod shape;
