//! Leaf groups of validators that are near each other, with committees from their own region.
//! See `spec/wonderboom/regions.md`.

use std::collections::BTreeMap;

use types::Region;

use super::sampling::{CumulativeWeights, Member, SeatWeights};
use super::shape::{CommitteeId, Shape};

/// The members that have a region, sorted by it, so that those inside any prefix are contiguous.
#[derive(Debug, PartialEq)]
pub(super) struct MembersByRegion {
    sorted: Vec<Region>,
    weights: CumulativeWeights,
}

impl MembersByRegion {
    /// `members` are in index order, and `regions` is by validator index.
    pub(super) fn new(members: &[Member], regions: &[Region]) -> Self {
        let mut registered: Vec<_> = members
            .iter()
            .map_while(|member| Some((*regions.get(member.index as usize)?, *member)))
            .filter(|(region, _)| region.depth() > 0)
            .collect();
        registered.sort_by_key(|(region, _)| *region);
        Self {
            sorted: registered.iter().map(|(region, _)| *region).collect(),
            weights: CumulativeWeights::new(registered.iter().map(|(_, member)| *member)),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sorted.is_empty()
    }

    /// The members inside `prefix`; `None` if that is `NO_REGION`, or they have no weight.
    pub(super) fn inside(&self, prefix: Region) -> Option<SeatWeights<'_>> {
        let depth = prefix.depth();
        if depth == 0 {
            return None;
        }
        let start = self.sorted.partition_point(|region| *region < prefix);
        let count = self
            .sorted
            .get(start..)?
            .partition_point(|region| region.get_prefix(depth) == Some(prefix));
        self.weights.range(start..start.checked_add(count)?)
    }
}

/// The region of a member. `regions` is by validator index, and a validator past its end has none.
fn get_region(regions: &[Region], member: Member) -> Region {
    regions
        .get(member.index as usize)
        .copied()
        .unwrap_or_default()
}

/// Reorders a shuffling so that it starts with full leaf groups from one region each, the smallest
/// regions first. Returns the region of each of those groups.
pub(super) fn fill_groups(
    shuffling: &mut Vec<Member>,
    regions: &[Region],
    shape: &Shape,
) -> Vec<Region> {
    let mut placed = Vec::with_capacity(shuffling.len());
    let mut group_regions = Vec::new();
    let mut waiting: Vec<_> = shuffling.iter().copied().map(Some).collect();
    for depth in (1..=Region::MAX_DEPTH).rev() {
        let mut queues: BTreeMap<Region, Vec<&mut Option<Member>>> = BTreeMap::new();
        for entry in &mut waiting {
            if let Some(member) = *entry
                && let Some(prefix) = get_region(regions, member).get_prefix(depth)
            {
                queues.entry(prefix).or_default().push(entry);
            }
        }
        for (prefix, queue) in queues {
            let mut queue = queue.into_iter();
            loop {
                let next_group = CommitteeId::leaf(group_regions.len() as u32);
                let size = shape.get_span(next_group).len();
                if size == 0 || size > queue.len() {
                    break;
                }
                placed.extend(queue.by_ref().take(size).filter_map(Option::take));
                group_regions.push(prefix);
            }
        }
    }
    placed.extend(waiting.into_iter().flatten());
    *shuffling = placed;
    group_regions
}
