#![cfg(test)]

mod interchange;
mod watermarks;
