//! Geographic self-selection: leaf groups of neighbours, with committees from their own region.

use std::collections::BTreeMap;

use types::{Region, ValidatorIndex};

use crate::basis::Member;
use crate::lottery::Lottery;
use crate::{CommitteeId, TreeBasis};

/// The members that have a region, sorted by it. So those under any one prefix stand together.
#[derive(Debug, PartialEq)]
pub(crate) struct Regions {
    sorted: Vec<Region>,
    lottery: Lottery,
}

impl Regions {
    pub(crate) fn new(members: &[Member], regions: &[Region]) -> Self {
        let with_region = members
            .iter()
            .map_while(|member| Some((*regions.get(member.index as usize)?, *member)));
        let mut placed: Vec<_> = with_region
            .filter(|(region, _)| region.depth() > 0)
            .collect();
        placed.sort_by_key(|(region, _)| *region);
        Self {
            sorted: placed.iter().map(|(region, _)| *region).collect(),
            lottery: Lottery::new(placed.iter().map(|(_, member)| *member)),
        }
    }

    /// A member from within `prefix`; `None` if that is no region, or has no stake.
    pub(crate) fn draw(&self, prefix: Region, random: u64) -> Option<ValidatorIndex> {
        let depth = Some(prefix.depth()).filter(|depth| *depth > 0)?;
        let start = self.sorted.partition_point(|region| *region < prefix);
        let count = self
            .sorted
            .get(start..)?
            .partition_point(|region| region.prefix(depth) == Some(prefix));
        self.lottery
            .draw_among(start..start.checked_add(count)?, random)
    }
}

/// Reorders a shuffled row so that it starts with full groups of neighbours, the nearest first.
/// Returns the region of each of those groups.
pub(crate) fn gather(basis: &TreeBasis, row: &mut Vec<Member>) -> Vec<Region> {
    if basis.regions.sorted.is_empty() {
        return Vec::new();
    }
    let mut gathered = Vec::with_capacity(row.len());
    let mut groups = Vec::new();
    let mut waiting: Vec<_> = row.iter().copied().map(Some).collect();
    for depth in (1..=Region::MAX_DEPTH).rev() {
        let mut queues: BTreeMap<Region, Vec<&mut Option<Member>>> = BTreeMap::new();
        for entry in &mut waiting {
            if let Some(prefix) = entry.and_then(|member| basis.region_of(&member).prefix(depth)) {
                queues.entry(prefix).or_default().push(entry);
            }
        }
        for (prefix, queue) in queues {
            let mut queue = queue.into_iter();
            while let size @ 1.. = basis
                .shape()
                .get_span(CommitteeId::leaf(groups.len() as u32))
                .len()
                && size <= queue.len()
            {
                gathered.extend(queue.by_ref().take(size).filter_map(Option::take));
                groups.push(prefix);
            }
        }
    }
    gathered.extend(waiting.into_iter().flatten());
    *row = gathered;
    groups
}
