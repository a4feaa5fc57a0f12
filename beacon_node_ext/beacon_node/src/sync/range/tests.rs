//! Range sync's decisions, against scripted peers and on a clock of the test's own.

use std::collections::HashSet;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use types::{BeaconBlock, Minimal, Root, SignedBeaconBlock};

use super::*;
use crate::chain::DecodedBlock;

type Block = DecodedBlock<Minimal>;

const END: u64 = 1024;
/// Time is counted in ticks. An ordinary peer answers after ten.
const ROUND_TRIP: u32 = 10;
const PATIENCE: u32 = 15;
const TICK: Duration = Duration::from_millis(100);

/// Extends `base` with a block in each of `slots`. `name` tells branches apart.
fn extend(base: &[Block], slots: impl IntoIterator<Item = u64>, name: u8) -> Vec<Block> {
    let mut chain = base.to_vec();
    for slot in slots {
        let message = BeaconBlock {
            slot: Slot(slot),
            parent_root: chain.last().map_or(Root::ZERO, Block::root),
            state_root: Root::repeat_byte(name),
            ..BeaconBlock::default()
        };
        chain.push(DecodedBlock::new(Arc::new(SignedBeaconBlock {
            message,
            signature: Default::default(),
        })));
    }
    chain
}

#[derive(Clone)]
struct Peer {
    chain: Vec<Block>,
    held: SlotRange,
    latency: u32,
    most_blocks: usize,
    asked: Vec<SlotRange>,
}

fn honest(chain: &[Block]) -> Peer {
    Peer {
        chain: chain.to_vec(),
        held: ALL_SLOTS,
        latency: ROUND_TRIP,
        most_blocks: usize::MAX,
        asked: Vec::new(),
    }
}

/// Syncs from the first peer with the others' help, checks that its whole chain has been imported,
/// and returns the ticks that it took.
fn sync(peers: &mut [Peer]) -> u32 {
    let ids = Vec::from_iter(peers.iter().map(|_| PeerId::random()));
    let start = Instant::now();
    let mut batches = Batches::new(ids[0], Slot(0), Slot(END), TICK * PATIENCE);
    let mut known = HashSet::from([Root::ZERO]);
    let mut under_way: Vec<(u32, Answer<Minimal>)> = Vec::new();
    for tick in 0..100_000 {
        for (_, answer) in under_way.extract_if(.., |(due, _)| *due <= tick) {
            batches.on_answer(answer);
        }
        while let Some((answer, last)) = batches.take_next() {
            let is_imported = answer.blocks.iter().all(|block| {
                let has_parent = known.contains(&block.message.parent_root);
                known.extend(has_parent.then(|| block.root()));
                has_parent
            });
            if is_imported {
                batches.on_imported(&answer, last);
            } else if answer.peer == ids[0] {
                assert!(batches.undo_help(), "the leader is blamed for a helper");
            } else {
                batches.on_helper_refused(answer.peer);
            }
        }
        if batches.is_finished() {
            assert!(peers[0].chain.iter().all(|it| known.contains(&it.root())));
            return tick;
        }
        let now = start + TICK * tick;
        for (id, peer) in ids.iter().zip(&mut *peers) {
            let Some(range) = batches.range_for(*id, peer.held, WINDOW, now) else {
                continue;
            };
            batches.on_request(*id, range, now);
            peer.asked.push(range);
            let blocks = peer.chain.iter();
            let blocks = blocks.filter(|block| range.contains(block.message.slot));
            let answer = Answer {
                peer: *id,
                blocks: blocks.take(peer.most_blocks).cloned().collect(),
                head_before: Slot(0),
            };
            under_way.push((tick.saturating_add(peer.latency), answer));
        }
    }
    panic!("the download does not end");
}

#[test]
fn four_peers_take_a_quarter_of_the_time_and_no_slot_is_asked_for_twice() {
    let chain = extend(&[], 1..=END, 0);
    assert_eq!(sync(&mut [honest(&chain)]), 16 * ROUND_TRIP);
    let mut peers = vec![honest(&chain); 4];
    // The last batch waits for the leader to be free.
    assert_eq!(sync(&mut peers), 5 * ROUND_TRIP);
    let asked = Vec::from_iter(peers.iter().map(|peer| peer.asked.len()));
    assert_eq!(asked, [5, 4, 4, 3]);
}

#[test]
fn a_helper_is_asked_only_for_the_slots_that_its_status_covers() {
    let chain = extend(&[], 1..=END, 0);
    let held = SlotRange {
        first: Slot(300),
        last: Slot(700),
    };
    let partial = Peer {
        held,
        ..honest(&chain)
    };
    let mut peers = [honest(&chain), partial];
    sync(&mut peers);
    let is_held = |range: &SlotRange| held.contains(range.first) && held.contains(range.last);
    assert!(!peers[1].asked.is_empty() && peers[1].asked.iter().all(is_held));
}

#[test]
fn a_bad_helper_costs_a_few_round_trips_however_long_the_range_is() {
    let chain = extend(&[], 1..=END, 0);
    let with = |helper| {
        let mut peers = [honest(&chain), helper];
        (sync(&mut peers), peers[1].asked.len())
    };
    let alone = sync(&mut [honest(&chain)]);
    let silent = Peer {
        latency: u32::MAX,
        ..honest(&chain)
    };
    assert_eq!(with(silent), (alone, 1));
    let empty = honest(&[]);
    let detached = honest(&extend(&[], 1..=END, 1));
    let forked = honest(&extend(&chain[..100], 101..=END, 1));
    for helper in [empty, detached, forked] {
        let (ticks, requests) = with(helper);
        assert!(ticks <= alone + 3 * ROUND_TRIP, "{ticks} against {alone}");
        assert!(requests <= 3, "{requests}");
    }
}

#[test]
fn helpers_make_up_for_a_slow_leader() {
    let chain = extend(&[], 1..=END, 0);
    let slow = Peer {
        latency: 10 * ROUND_TRIP,
        ..honest(&chain)
    };
    // Alone it would take 160 round trips. Now it sends one batch in vain, and then the last.
    let ticks = sync(&mut [slow, honest(&chain), honest(&chain)]);
    assert_eq!(ticks, 20 * ROUND_TRIP);
}

#[test]
fn the_leaders_chain_arrives_whole_whatever_the_helpers_do() {
    let mut rng = StdRng::seed_from_u64(1);
    // A third of the slots are missed, and so are two whole batches.
    let slots = (1..END).filter(|slot| !(400..560).contains(slot) && rng.random_ratio(2, 3));
    let chain = extend(&[], slots.chain([END]), 0);
    let fork = |shared: usize, gap| {
        let first = chain[shared - 1].message.slot.0 + gap;
        extend(&chain[..shared], (first..=END).step_by(3), 1)
    };
    let mut holed = chain.clone();
    holed.retain(|block| block.message.slot.0 % 50 != 0);
    let chains = [
        chain.clone(),
        chain.clone(),
        chain[..200].to_vec(),
        Vec::new(),
        holed,
        fork(60, 1),
        fork(300, 90),
    ];
    for _ in 0..100 {
        let mut peers = vec![honest(&chain)];
        for _ in 0..rng.random_range(1..9) {
            peers.push(honest(&chains[rng.random_range(0..chains.len())]));
        }
        for (position, peer) in peers.iter_mut().enumerate() {
            let is_silent = position > 0 && rng.random_ratio(1, 5);
            let latency = rng.random_range(1..40);
            peer.latency = if is_silent { u32::MAX } else { latency };
            peer.most_blocks = [3, 20, usize::MAX][rng.random_range(0..3)];
        }
        sync(&mut peers);
    }
}
