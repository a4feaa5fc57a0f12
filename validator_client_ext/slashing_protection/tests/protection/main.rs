#![cfg(test)]

mod damage;
mod interchange;
mod watermarks;
