//! Wall-clock time, in slots.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use types::Slot;

/// Converts the system's time to slots, and to offsets within a slot.
#[derive(Debug, Clone, Copy)]
pub struct SlotClock {
    genesis_ms: u64,
    slot_ms: u64,
}

impl SlotClock {
    /// A clock whose slot 0 starts at `genesis_time`, in seconds since 1970.
    pub fn new(genesis_time: u64, slot_duration_ms: u64) -> Self {
        Self {
            genesis_ms: genesis_time.saturating_mul(1000),
            slot_ms: slot_duration_ms.max(1),
        }
    }

    /// Milliseconds since 1970.
    pub fn unix_ms() -> u64 {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |elapsed| elapsed.as_millis() as u64)
    }

    /// The current slot, which is 0 before genesis too.
    pub fn now(&self) -> Slot {
        self.slot_at(Self::unix_ms())
    }

    fn slot_at(&self, unix_ms: u64) -> Slot {
        Slot(unix_ms.saturating_sub(self.genesis_ms) / self.slot_ms)
    }

    /// The slots that are current for some clock within `disparity_ms` of this one.
    pub fn now_within(&self, disparity_ms: u64) -> RangeInclusive<Slot> {
        let now = Self::unix_ms();
        self.slot_at(now.saturating_sub(disparity_ms))
            ..=self.slot_at(now.saturating_add(disparity_ms))
    }

    /// The duration of a slot.
    pub fn slot_ms(&self) -> u64 {
        self.slot_ms
    }

    /// A third into the slot: validators that have seen no block by then vote without it.
    pub fn vote_deadline_ms(&self) -> u64 {
        self.slot_ms / 3
    }

    /// Two thirds into the slot: under Fulu, aggregators publish what they have gathered.
    pub fn aggregation_ms(&self) -> u64 {
        self.slot_ms / 3 * 2
    }

    /// Three quarters into the slot: its tree has finished, and work for the next slot begins.
    pub fn preparation_ms(&self) -> u64 {
        self.slot_ms / 4 * 3
    }

    /// The time until `offset_ms` after the start of `slot`; zero if that has passed.
    pub fn until(&self, slot: Slot, offset_ms: u64) -> Duration {
        let target_ms = slot
            .0
            .saturating_mul(self.slot_ms)
            .saturating_add(self.genesis_ms)
            .saturating_add(offset_ms);
        Duration::from_millis(target_ms.saturating_sub(Self::unix_ms()))
    }

    /// The time since the start of `slot`; zero if that is yet to come.
    pub fn ms_into(&self, slot: Slot) -> u64 {
        Self::unix_ms().saturating_sub(
            slot.0
                .saturating_mul(self.slot_ms)
                .saturating_add(self.genesis_ms),
        )
    }

    /// Sleeps until `offset_ms` after the start of `slot`. It reads the system's time again at
    /// least once a slot, in case that was adjusted.
    pub async fn sleep_until(&self, slot: Slot, offset_ms: u64) {
        loop {
            let left_ms = self.until(slot, offset_ms).as_millis() as u64;
            if left_ms == 0 {
                return;
            }
            tokio::time::sleep(Duration::from_millis(left_ms.min(self.slot_ms))).await;
        }
    }

    /// Waits until it is time to prepare the slot after `last`, and returns that slot. If it has
    /// passed already, returns the current one.
    pub async fn next_to_prepare(&self, last: Slot) -> Slot {
        self.sleep_until(last, self.preparation_ms()).await;
        last.saturating_add(1).max(self.now())
    }
}
