#![cfg(test)]

mod aggregation;
mod fixture;
mod forgers;
mod hostile;
mod packing;
mod selection;
mod shape;
