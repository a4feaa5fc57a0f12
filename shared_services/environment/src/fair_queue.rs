//! A bounded queue in which no sender can delay or crowd out another.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

/// Senders take turns, one item each. When the queue is full, the sender with the most items loses
/// its newest, so an item waits behind at most one item of each other sender for each of its own.
pub struct FairQueue<K, T> {
    capacity: usize,
    shares: Mutex<Shares<K, T>>,
    arrived: Notify,
}

struct Shares<K, T> {
    /// No share is empty, and `turns` holds each key once.
    by_sender: HashMap<K, VecDeque<T>>,
    turns: VecDeque<K>,
    len: usize,
}

impl<K: Copy + Eq + Hash, T> FairQueue<K, T> {
    pub fn new(capacity: usize) -> Self {
        let shares = Shares {
            by_sender: HashMap::new(),
            turns: VecDeque::new(),
            len: 0,
        };
        Self {
            capacity,
            shares: Mutex::new(shares),
            arrived: Notify::new(),
        }
    }

    /// Returns the item that had to go to make room, which may be the new one.
    pub fn push(&self, sender: K, item: T) -> Option<T> {
        let mut shares = self.lock();
        let mut evicted = None;
        if shares.len >= self.capacity {
            let own = shares.by_sender.get(&sender).map_or(0, VecDeque::len);
            // The donor keeps at least as many as the sender will have, so its share stays non-empty.
            let longest = shares
                .by_sender
                .values_mut()
                .max_by_key(|share| share.len());
            match longest.filter(|share| share.len() > own + 1) {
                Some(share) => evicted = share.pop_back(),
                None => return Some(item),
            }
        } else {
            shares.len += 1;
        }
        if !shares.by_sender.contains_key(&sender) {
            shares.turns.push_back(sender);
        }
        shares.by_sender.entry(sender).or_default().push_back(item);
        self.arrived.notify_one();
        evicted
    }

    /// The oldest item of the sender whose turn it is.
    pub fn try_pop(&self) -> Option<(K, T)> {
        let mut shares = self.lock();
        let sender = shares.turns.pop_front()?;
        let share = shares.by_sender.get_mut(&sender)?;
        let item = share.pop_front()?;
        if share.is_empty() {
            shares.by_sender.remove(&sender);
        } else {
            shares.turns.push_back(sender);
        }
        shares.len -= 1;
        if shares.len > 0 {
            // Another consumer may be waiting.
            self.arrived.notify_one();
        }
        Some((sender, item))
    }

    /// Waits for an item. Dropping the future loses none.
    pub async fn pop(&self) -> (K, T) {
        loop {
            if let Some(next) = self.try_pop() {
                return next;
            }
            self.arrived.notified().await;
        }
    }

    /// Takes out everything that one sender has waiting.
    pub fn remove(&self, sender: K) -> VecDeque<T> {
        let mut shares = self.lock();
        let share = shares.by_sender.remove(&sender).unwrap_or_default();
        shares.turns.retain(|other| *other != sender);
        shares.len -= share.len();
        share
    }

    fn lock(&self) -> MutexGuard<'_, Shares<K, T>> {
        self.shares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(queue: &FairQueue<char, u32>) -> Vec<(char, u32)> {
        std::iter::from_fn(|| queue.try_pop()).collect()
    }

    #[test]
    fn a_flood_neither_delays_nor_crowds_out_another_sender() {
        let queue = FairQueue::new(4);
        let dropped: Vec<u32> = (0..6).filter_map(|item| queue.push('a', item)).collect();
        assert_eq!(dropped, [4, 5]);
        assert_eq!(queue.push('b', 10), Some(3));
        assert_eq!(queue.push('b', 11), Some(2));
        assert_eq!(queue.push('b', 12), Some(12));
        assert_eq!(drain(&queue), [('a', 0), ('b', 10), ('a', 1), ('b', 11)]);
    }

    #[test]
    fn removing_a_sender_frees_its_places() {
        let queue = FairQueue::new(3);
        for (sender, item) in [('a', 0), ('b', 1), ('a', 2)] {
            queue.push(sender, item);
        }
        assert_eq!(queue.remove('a'), [0, 2]);
        assert_eq!(queue.push('c', 3), None);
        assert_eq!(queue.push('a', 4), None);
        assert_eq!(drain(&queue), [('b', 1), ('c', 3), ('a', 4)]);
    }

    #[tokio::test]
    async fn a_waiting_consumer_is_woken() {
        let queue = FairQueue::new(1);
        let (popped, dropped) = tokio::join!(queue.pop(), async { queue.push('a', 7) });
        assert_eq!((popped, dropped), (('a', 7), None));
    }
}
