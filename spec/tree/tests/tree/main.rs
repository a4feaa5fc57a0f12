#![cfg(test)]

mod aggregation;
mod fixture;
mod hostile;
mod packing;
mod selection;
mod shape;
