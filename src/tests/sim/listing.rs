//! One simulated directory: its names, and the changes to them that are not yet synced.

use std::collections::BTreeMap;

use fastrand::Rng;

/// Each name with its inode's number.
type Names = BTreeMap<String, usize>;

/// A creation, a removal, or both at once: a rename is atomic.
#[derive(Clone)]
struct Change {
    removes: Option<String>,
    adds: Option<(String, usize)>,
}

impl Change {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.removes {
            names.remove(name);
        }
        names.extend(self.adds.clone());
    }
}

#[derive(Clone, Default)]
pub struct Listing {
    current: Names,
    synced: Names,
    changes: Vec<Change>,
}

impl Listing {
    pub fn names(&self) -> &Names {
        &self.current
    }

    pub fn change(&mut self, removes: Option<&str>, adds: Option<(&str, usize)>) {
        let change = Change { removes: removes.map(Into::into), adds: adds.map(|(name, inode)| (name.into(), inode)) };
        change.apply(&mut self.current);
        self.changes.push(change);
    }

    pub fn sync(&mut self) {
        self.synced = self.current.clone();
        self.changes.clear();
    }

    /// Every inode that has a name, or may have one after a power cut.
    pub fn inodes(&self) -> impl Iterator<Item = usize> {
        let added = self.changes.iter().filter_map(|change| change.adds.as_ref()).map(|(_, inode)| *inode);
        self.synced.values().copied().chain(added)
    }

    /// Returns the directory after a power cut. Each unsynced change survives with probability `odds`.
    pub fn after_power_cut(&self, odds: f64, rng: &mut Rng) -> Self {
        let mut names = self.synced.clone();
        for change in &self.changes {
            if rng.f64() < odds {
                change.apply(&mut names);
            }
        }
        Self { current: names.clone(), synced: names, changes: Vec::new() }
    }
}
