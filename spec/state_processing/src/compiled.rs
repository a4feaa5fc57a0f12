//! Makes this crate compile the state transition, once for each preset. Nothing here ever runs.
//!
//! Rust compiles a generic function in the crate that names its type parameters, at that crate's
//! optimization level. The beacon node is optimized for size, so it would get a slower copy of
//! its own than the one that benchmarks measure.
//!
//! But if a dependency has already compiled an instance of an `#[inline(never)]` function, rustc
//! links to that one. So the node, the benchmarks and the vector tests run the same machine code.
//!
//! To add an entry point, mark it `#[inline(never)]` and list it in `instantiate`. Leaving one out
//! costs speed and compile time, and changes no result.

use std::hint::black_box;

use types::{Mainnet, Minimal, Preset};

use crate::block::process_block;
use crate::epoch::{get_rewards_breakdown, process_epoch};
use crate::{State, consolidated_genesis_state, process_slots};

/// Nothing reads this. `#[used]` keeps the compiler from dropping it, and the functions with it.
#[used]
static INSTANTIATE_FOR_EACH_PRESET: [fn(); 2] = [instantiate::<Mainnet>, instantiate::<Minimal>];

/// Takes the address of each entry point, which makes the compiler generate its code for `P`.
/// `black_box` keeps the addresses from being optimized away.
fn instantiate<P: Preset>() {
    black_box([
        consolidated_genesis_state::<P> as *const (),
        get_rewards_breakdown::<P> as *const (),
        process_block::<P> as *const (),
        process_epoch::<P> as *const (),
        process_slots::<P> as *const (),
        State::<P>::committees as *const (),
        State::<P>::new as *const (),
        State::<P>::root as *const (),
        State::<P>::tree_members as *const (),
    ]);
}
