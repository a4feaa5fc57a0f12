//! Has the costly entry points compiled here, once for each preset.
//!
//! Generic code is otherwise compiled again by every crate that calls it, at that crate's
//! optimization level. A function that is `#[inline(never)]` is taken from a dependency that has it,
//! so the node, the benchmarks and the vector tests run the same machine code.

use std::hint::black_box;

use types::{Mainnet, Minimal, Preset};

use crate::block::process_block;
use crate::epoch::{get_rewards_breakdown, process_epoch};
use crate::{State, consolidated_genesis_state, process_slots};

#[used]
static PRESETS: [fn(); 2] = [mention::<Mainnet>, mention::<Minimal>];

fn mention<P: Preset>() {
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
