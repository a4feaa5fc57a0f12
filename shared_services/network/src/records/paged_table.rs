//! A copy-on-write table by validator index, whose clones share their unchanged pages.

use std::sync::Arc;

const PAGE_LEN: usize = 256;

type Page<T> = Arc<Vec<T>>;

/// A tree of three levels. Changing an entry of a clone copies the two pages on its path.
#[derive(Debug, Clone)]
pub(super) struct PagedTable<T>(Vec<Page<Page<Option<T>>>>);

impl<T> Default for PagedTable<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> PagedTable<T> {
    pub(super) fn get(&self, index: usize) -> Option<&T> {
        self.0
            .get(index / PAGE_LEN / PAGE_LEN)?
            .get(index / PAGE_LEN % PAGE_LEN)?
            .get(index % PAGE_LEN)?
            .as_ref()
    }

    /// Sets an entry, and returns the previous one.
    pub(super) fn replace(&mut self, index: usize, value: T) -> Option<T> {
        let pages = Arc::make_mut(grown_to(&mut self.0, index / PAGE_LEN / PAGE_LEN)?);
        let page = Arc::make_mut(grown_to(pages, index / PAGE_LEN % PAGE_LEN)?);
        grown_to(page, index % PAGE_LEN)?.replace(value)
    }
}

fn grown_to<T: Default>(items: &mut Vec<T>, index: usize) -> Option<&mut T> {
    items.resize_with(items.len().max(index + 1), T::default);
    items.get_mut(index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changing_a_copy_of_a_million_entries_copies_one_page() {
        let entry = Arc::new('a');
        let mut table = PagedTable::default();
        for index in 0..1 << 20 {
            table.replace(index, entry.clone());
        }
        let mut copy = table.clone();
        copy.replace(700_000, Arc::new('b'));
        assert_eq!(Arc::strong_count(&entry), 1 + (1 << 20) + 255);

        let read = |table: &PagedTable<Arc<char>>| {
            [699_999, 700_000, 1 << 20].map(|index| table.get(index).map(|entry| **entry))
        };
        assert_eq!(read(&table), [Some('a'), Some('a'), None]);
        assert_eq!(read(&copy), [Some('a'), Some('b'), None]);
    }
}
