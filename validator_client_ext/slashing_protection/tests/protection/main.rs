//! Tests of the slashing protection, through its public API.

#![cfg(test)]

mod damage;
mod interchange;
mod watermarks;
