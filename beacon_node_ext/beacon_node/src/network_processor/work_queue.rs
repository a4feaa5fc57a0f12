//! A queue of peers' messages that is fair between peers, and each peer's share of a verification
//! batch.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use environment::FairQueue;

use crate::pools::BATCH;

/// A new peer's share of a batch: as many invalid messages as it takes to be banned.
const FIRST_SHARE: usize = 4;
/// More than a node has peers.
const MAX_TRACKED_PEERS: usize = 4096;

/// A round-robin queue that is bounded in messages and in bytes. Queued messages hold memory that
/// the network needs for other gossip.
pub(super) struct WorkQueue<K, T> {
    queue: FairQueue<K, (T, usize)>,
    max_bytes: usize,
    sizes: Mutex<Sizes<K>>,
}

struct Sizes<K> {
    by_sender: HashMap<K, usize>,
    total: usize,
}

impl<K: Copy + Eq + Hash, T> WorkQueue<K, T> {
    pub(super) fn new(capacity: usize, max_bytes: usize) -> Self {
        let sizes = Mutex::new(Sizes {
            by_sender: HashMap::new(),
            total: 0,
        });
        Self {
            queue: FairQueue::new(capacity),
            max_bytes,
            sizes,
        }
    }

    /// Queues an item, and returns the evicted ones. Past the limit in bytes, all items of the
    /// sender with the most bytes are evicted.
    pub(super) fn push(&self, sender: K, item: T, bytes: usize, sender_of: fn(&T) -> K) -> Vec<T> {
        let mut sizes = self.sizes();
        *sizes.by_sender.entry(sender).or_default() += bytes;
        sizes.total += bytes;
        drop(sizes);
        let evicted = self.queue.push(sender, (item, bytes));
        let mut dropped = Vec::from_iter(evicted.map(|it| self.release((sender_of(&it.0), it)).1));
        while let Some(heaviest) = self.heaviest_if_full() {
            dropped.extend(self.remove(heaviest));
        }
        dropped
    }

    pub(super) async fn pop(&self) -> (K, T) {
        self.release(self.queue.pop().await)
    }

    pub(super) fn try_pop(&self) -> Option<(K, T)> {
        self.queue.try_pop().map(|next| self.release(next))
    }

    pub(super) fn remove(&self, sender: K) -> Vec<T> {
        self.queue
            .remove(sender)
            .into_iter()
            .map(|it| self.release((sender, it)).1)
            .collect()
    }

    fn heaviest_if_full(&self) -> Option<K> {
        let sizes = Some(self.sizes()).filter(|sizes| sizes.total > self.max_bytes)?;
        sizes
            .by_sender
            .iter()
            .max_by_key(|(_, bytes)| **bytes)
            .map(|(sender, _)| *sender)
    }

    fn release(&self, (sender, (item, bytes)): (K, (T, usize))) -> (K, T) {
        let mut sizes = self.sizes();
        sizes.total -= bytes;
        match sizes.by_sender.get_mut(&sender) {
            Some(own) if *own > bytes => *own -= bytes,
            _ => _ = sizes.by_sender.remove(&sender),
        }
        (sender, item)
    }

    fn sizes(&self) -> MutexGuard<'_, Sizes<K>> {
        self.sizes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How many of each peer's messages go in one batch. An invalid signature in a batch costs up to
/// one extra check. So a share starts small and grows by one for each accepted message, and a peer
/// can waste no more checks than it has earned.
pub(super) struct BatchShares<K>(HashMap<K, usize>);

impl<K: Copy + Eq + Hash> BatchShares<K> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    /// Takes messages in round-robin order, until the batch is full or one sender reaches its
    /// share.
    pub(super) fn batch<T>(&self, first: (K, T), queue: &WorkQueue<K, T>) -> Vec<T> {
        let mut taken: HashMap<K, usize> = HashMap::new();
        let mut batch = Vec::new();
        for (sender, item) in std::iter::once(first).chain(std::iter::from_fn(|| queue.try_pop())) {
            batch.push(item);
            let count = taken.entry(sender).or_default();
            *count += 1;
            if batch.len() == BATCH || *count == FIRST_SHARE + self.0.get(&sender).unwrap_or(&0) {
                break;
            }
        }
        batch
    }

    pub(super) fn reward(&mut self, sender: K) {
        if self.0.len() >= MAX_TRACKED_PEERS {
            self.0.clear();
        }
        let earned = self.0.entry(sender).or_default();
        *earned = BATCH.min(*earned + 1);
    }

    pub(super) fn revoke(&mut self, sender: K) {
        self.0.remove(&sender);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An item is its sender's name.
    fn push(queue: &WorkQueue<char, char>, sender: char, count: usize, bytes: usize) -> String {
        (0..count)
            .flat_map(|_| queue.push(sender, sender, bytes, |item| *item))
            .collect()
    }

    #[test]
    fn a_flood_in_number_or_in_bytes_costs_only_its_sender() {
        let queue = WorkQueue::new(6, 100);
        assert_eq!(push(&queue, 'a', 7, 1), "a");
        assert_eq!(push(&queue, 'b', 2, 10), "aa");
        assert_eq!(push(&queue, 'c', 2, 40), "aacc");
        assert_eq!(queue.remove('a'), ['a', 'a']);
        assert_eq!(
            String::from_iter(std::iter::from_fn(|| Some(queue.try_pop()?.1))),
            "bb"
        );
        let sizes = queue.sizes();
        assert_eq!((sizes.total, sizes.by_sender.len()), (0, 0));
    }

    #[test]
    fn a_new_peer_has_four_messages_in_a_batch_and_earns_more_with_valid_ones() {
        let queue = WorkQueue::new(4096, usize::MAX);
        let mut shares = BatchShares::new();
        push(&queue, 'a', 2000, 1);
        let mut sizes = Vec::new();
        for _ in 0..8 {
            let batch = shares.batch(queue.try_pop().unwrap(), &queue);
            sizes.push(batch.len());
            batch.into_iter().for_each(|sender| shares.reward(sender));
        }
        assert_eq!(sizes, [4, 8, 16, 32, 64, 128, 256, 256]);
        push(&queue, 'b', 1000, 1);
        assert_eq!(
            String::from_iter(shares.batch(queue.try_pop().unwrap(), &queue)),
            "abababab"
        );
        queue.remove('b');
        shares.revoke('a');
        assert_eq!(shares.batch(queue.try_pop().unwrap(), &queue).len(), 4);
    }
}
