//! A table by validator index whose copies share what they have not changed.

use std::sync::Arc;

const PAGE: usize = 256;

type Page<T> = Arc<Vec<T>>;

/// Three levels of pages. Changing an entry of a copy copies the two pages above it.
#[derive(Debug, Clone)]
pub(crate) struct PagedTable<T>(Vec<Page<Page<Option<T>>>>);

impl<T> Default for PagedTable<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> PagedTable<T> {
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        self.0
            .get(index / PAGE / PAGE)?
            .get(index / PAGE % PAGE)?
            .get(index % PAGE)?
            .as_ref()
    }

    /// Returns the entry that was there.
    pub(crate) fn replace(&mut self, index: usize, value: T) -> Option<T> {
        let pages = Arc::make_mut(grown_to(&mut self.0, index / PAGE / PAGE)?);
        let page = Arc::make_mut(grown_to(pages, index / PAGE % PAGE)?);
        grown_to(page, index % PAGE)?.replace(value)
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
