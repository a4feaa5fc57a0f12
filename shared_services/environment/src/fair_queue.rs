//! A bounded queue in which no sender can delay or crowd out another.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

/// A queue that serves its senders round robin, one item each.
///
/// An item waits behind at most one item of each other sender for each of its own sender's. When
/// the queue is full, the sender with the most items loses its newest.
pub struct FairQueue<K, T> {
    capacity: usize,
    state: Mutex<State<K, T>>,
    arrived: Notify,
}

struct State<K, T> {
    /// No sender's list is empty, and `round_robin` holds each of these keys once.
    by_sender: HashMap<K, VecDeque<T>>,
    round_robin: VecDeque<K>,
    len: usize,
}

impl<K: Copy + Eq + Hash, T> FairQueue<K, T> {
    /// An empty queue for at most `capacity` items, over all senders.
    pub fn new(capacity: usize) -> Self {
        let state = State {
            by_sender: HashMap::new(),
            round_robin: VecDeque::new(),
            len: 0,
        };
        Self {
            capacity,
            state: Mutex::new(state),
            arrived: Notify::new(),
        }
    }

    /// Adds an item. If the queue was full, returns the item that was dropped, which may be the new
    /// one.
    pub fn push(&self, sender: K, item: T) -> Option<T> {
        let mut state = self.lock();
        let mut evicted = None;
        if state.len >= self.capacity {
            let own = state.by_sender.get(&sender).map_or(0, VecDeque::len);
            // The sender that loses an item keeps at least as many as this one will have, so its
            // list does not become empty.
            let longest = state.by_sender.values_mut().max_by_key(|items| items.len());
            match longest.filter(|items| items.len() > own + 1) {
                Some(items) => evicted = items.pop_back(),
                None => return Some(item),
            }
        } else {
            state.len += 1;
        }
        if !state.by_sender.contains_key(&sender) {
            state.round_robin.push_back(sender);
        }
        state.by_sender.entry(sender).or_default().push_back(item);
        self.arrived.notify_one();
        evicted
    }

    /// Takes the oldest item of the next sender, if the queue has any.
    pub fn try_pop(&self) -> Option<(K, T)> {
        let mut state = self.lock();
        let sender = state.round_robin.pop_front()?;
        let items = state.by_sender.get_mut(&sender)?;
        let item = items.pop_front()?;
        if items.is_empty() {
            state.by_sender.remove(&sender);
        } else {
            state.round_robin.push_back(sender);
        }
        state.len -= 1;
        if state.len > 0 {
            // Another consumer may be waiting.
            self.arrived.notify_one();
        }
        Some((sender, item))
    }

    /// Waits for an item. This is cancel safe: dropping the future loses none.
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
        let mut state = self.lock();
        let items = state.by_sender.remove(&sender).unwrap_or_default();
        state.round_robin.retain(|other| *other != sender);
        state.len -= items.len();
        items
    }

    fn lock(&self) -> MutexGuard<'_, State<K, T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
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
    fn removing_a_sender_frees_its_capacity() {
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
