//! An ordered map in sled, with neighbouring entries packed into one value.
//!
//! sled puts at most 16 values in a page, however small, and keeps a record of every page in
//! memory. With one value for each entry, those records take gigabytes in a large store.
//!
//! A bundle is stored under its *end*, and holds the keys from the end before up to its own. It is
//! split when it grows and removed when it is empty, but never merged. An entry therefore never
//! moves to a later end, which lets a reader walk the map while it changes.
//!
//! Ends are escaped. Stepping back to a page whose first key has four 0xFF in a row, as a
//! probability just under 1 does, sled can loop until it panics.

use std::{
    collections::BTreeMap,
    ops::{Bound, Range},
    sync::Arc,
};

use bytes::Bytes;

use super::buffer::{Buffer, KeyValue, Writes};
use crate::{
    domain::{Error, Result},
    store::{
        escaping::{escaped, unescaped},
        keys::Table,
    },
};

/// Large bundles save memory and compress well.
const MOST_BYTES: usize = if cfg!(test) { 150 } else { 2000 };
/// Lists grow in many places at once, and each place in the end costs a rewrite of sled's whole page.
const MOST_BYTES_IN_A_LIST: usize = MOST_BYTES / 4;
/// After every key.
pub const LAST_END: &[u8] = &[u8::MAX];

/// A key and its value.
pub type Entry = (Bytes, Bytes);

/// New values by key; `None` removes.
pub type Edits = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Clone)]
pub struct Bundles {
    buffer: Arc<Buffer>,
}

impl Bundles {
    pub fn new(buffer: Buffer) -> Self {
        Self { buffer: Arc::new(buffer) }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let Some((_end, mut packed)) = self.stored_for(key)? else { return Ok(None) };
        while !packed.is_empty() {
            let stored_key = take_part(&mut packed)?;
            let value = take_part(&mut packed)?;
            if stored_key == key {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    pub fn entries(&self, keys: Range<Vec<u8>>, reverse: bool) -> Entries {
        let step = if reverse { Step::ToTop } else { Step::Up };
        Entries { bundles: self.clone(), rest: keys, step, ready: Vec::new() }
    }

    /// The writes that make `edits`. No others may come before they are applied.
    pub fn writes_for(&self, edits: Edits) -> Result<Writes> {
        let mut writes = Writes::new();
        let mut edits = edits.into_iter().peekable();
        while let Some((key, _)) = edits.peek() {
            let Bundle { end, entries } = self.holding(key)?;
            let mut entries = BTreeMap::from_iter(entries);
            while let Some((key, value)) = edits.next_if(|(key, _)| *key < end) {
                match value {
                    Some(value) => entries.insert(key.into(), value.into()),
                    None => entries.remove(&key[..]),
                };
            }
            pack(&entries, &end, &mut writes);
        }
        Ok(writes)
    }

    /// The bundle that has `key`, or would get it.
    fn holding(&self, key: &[u8]) -> Result<Bundle> {
        Bundle::read(self.stored_for(key)?.unwrap_or((LAST_END.into(), Bytes::new())))
    }

    fn stored_for(&self, key: &[u8]) -> Result<Option<KeyValue>> {
        self.buffer.first_in((Bound::Excluded(&escaped(key)), Bound::Unbounded))
    }

    fn last_within(&self, keys: &Range<Vec<u8>>) -> Result<Option<Bundle>> {
        let (start, end) = (escaped(&keys.start), escaped(&keys.end));
        let found = self.buffer.last_in((Bound::Excluded(&start), Bound::Included(&end)))?;
        found.map(Bundle::read).transpose()
    }
}

struct Bundle {
    end: Vec<u8>,
    entries: Vec<Entry>,
}

impl Bundle {
    fn read((end, mut packed): KeyValue) -> Result<Self> {
        let mut entries = Vec::new();
        while !packed.is_empty() {
            entries.push((take_part(&mut packed)?, take_part(&mut packed)?));
        }
        Ok(Self { end: unescaped(&end), entries })
    }
}

fn take_part(packed: &mut Bytes) -> Result<Bytes> {
    let length = prost::decode_length_delimiter(&mut *packed).ok().filter(|it| *it <= packed.len());
    Ok(packed.split_to(length.ok_or_else(|| Error::internal("index: a bundle is cut short"))?))
}

fn pack(entries: &BTreeMap<Bytes, Bytes>, end: &[u8], writes: &mut Writes) {
    let is_list = entries.keys().next().is_some_and(|key| key[0] >= Table::FIRST_LIST as u8);
    let most_bytes = if is_list { MOST_BYTES_IN_A_LIST } else { MOST_BYTES };
    let bytes: usize = entries.iter().map(|(key, value)| key.len() + value.len()).sum();
    // A split leaves room for more.
    let split_bytes = if bytes > most_bytes { most_bytes * 2 / 3 } else { usize::MAX };
    let mut packed = Vec::new();
    for (key, value) in entries {
        if !packed.is_empty() && packed.len() + key.len() + value.len() > split_bytes {
            writes.insert(escaped(key), Some(std::mem::take(&mut packed).into()));
        }
        for part in [key, value] {
            prost::encoding::encode_varint(part.len() as u64, &mut packed);
            packed.extend_from_slice(part);
        }
    }
    writes.insert(escaped(end), (!packed.is_empty()).then(|| packed.into()));
}

/// It gives every entry that stays in its range while it runs, once and in order.
pub struct Entries {
    bundles: Bundles,
    rest: Range<Vec<u8>>,
    step: Step,
    /// The next is last.
    ready: Vec<Entry>,
}

enum Step {
    Up,
    ToTop,
    Down,
}

impl Entries {
    /// Each bundle is looked up afresh: sled's own iterator keeps a copy of a page, and would miss
    /// what a split moves there.
    fn load(&mut self) -> Result<()> {
        let keys = std::mem::take(&mut self.rest);
        let bundle = match self.step {
            Step::Up => Some(self.bundles.holding(&keys.start)?),
            Step::ToTop => Some(self.bundles.holding(&keys.end)?),
            Step::Down => self.bundles.last_within(&keys)?,
        };
        let Some(Bundle { end, entries }) = bundle else { return Ok(()) };
        let lowest = entries.first().map_or(&end[..], |(key, _)| key).min(&keys.end).to_vec();
        self.ready = entries;
        self.ready.retain(|(key, _)| *key >= keys.start && *key < keys.end);
        if let Step::Up = self.step {
            self.ready.reverse();
            self.rest = end..keys.end;
        } else {
            (self.rest, self.step) = (keys.start..lowest, Step::Down);
        }
        Ok(())
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() && !self.rest.is_empty() {
            if let Err(error) = self.load() {
                return Some(Err(error));
            }
        }
        self.ready.pop().map(Ok)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection, option, prelude::*};

    use super::*;
    use crate::store::kv::database::Database;

    type Plain = BTreeMap<Vec<u8>, Vec<u8>>;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        let rest = collection::vec(prop::sample::select(&[0, 1, 2, 254, 255][..]), 0..4);
        (0..6u8, rest).prop_map(|(first, rest)| [vec![first], rest].concat())
    }

    fn edits() -> impl Strategy<Value = Edits> {
        let length = prop_oneof![9 => 0..60usize, 1 => 100..400usize];
        let value = (any::<u8>(), length).prop_map(|(byte, length)| vec![byte; length]);
        collection::btree_map(key(), option::weighted(0.6, value), 0..60)
    }

    fn temporary() -> (tempfile::TempDir, Bundles) {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path()).unwrap();
        (folder, Bundles::new(Buffer::before(database)))
    }

    fn count(bundles: &Bundles) -> usize {
        bundles.buffer.write_out().unwrap();
        bundles.buffer.database().with(|db| Ok(db.len())).unwrap()
    }

    fn apply(bundles: &Bundles, plain: &mut Plain, edits: Edits) {
        bundles.buffer.take(bundles.writes_for(edits.clone()).unwrap());
        // Some of the map is then in sled and some in the buffer, or with single edits all in sled.
        if edits.len() % 3 == 1 {
            bundles.buffer.write_out().unwrap();
        }
        for (key, value) in edits {
            match value {
                Some(value) => plain.insert(key, value),
                None => plain.remove(&key),
            };
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]

        #[test]
        fn it_reads_as_a_plain_map(
            rounds in collection::vec((edits(), key(), key(), any::<bool>()), 1..20),
        ) {
            let ((_folder, bundles), mut plain) = (temporary(), Plain::new());
            for (edits, start, end, reverse) in rounds {
                apply(&bundles, &mut plain, edits.clone());
                for key in edits.keys().chain([&start]) {
                    prop_assert_eq!(bundles.get(key).unwrap().map(Vec::from), plain.get(key).cloned());
                }
                let keys = start..end;
                let mut expected = Vec::from_iter(plain.clone().into_iter().filter(|(key, _)| keys.contains(key)));
                if reverse {
                    expected.reverse();
                }
                let found = bundles.entries(keys, reverse).map(Result::unwrap);
                prop_assert_eq!(Vec::from_iter(found.map(|(key, value)| (key.to_vec(), value.to_vec()))), expected);
            }
            let everything = plain.keys().map(|key| (key.clone(), None)).collect();
            apply(&bundles, &mut plain, everything);
            prop_assert_eq!(count(&bundles), 0);
        }

        #[test]
        fn a_walk_misses_nothing_that_stays_while_bundles_split(
            rounds in collection::vec(edits(), 10..40),
            reverse: bool,
        ) {
            let ((_folder, bundles), mut plain, mut rounds) = (temporary(), Plain::new(), rounds.into_iter());
            rounds.by_ref().take(6).for_each(|edits| apply(&bundles, &mut plain, edits));
            let (mut staying, mut seen) = (plain.clone(), Vec::new());
            for (count, entry) in bundles.entries(vec![0]..vec![6], reverse).enumerate() {
                seen.push(entry.unwrap().0.to_vec());
                if count % 5 == 0 && let Some(edits) = rounds.next() {
                    apply(&bundles, &mut plain, edits);
                    staying.retain(|key, _| plain.contains_key(key));
                }
            }
            prop_assert!(seen.is_sorted_by(|a, b| a != b && (a > b) == reverse));
            prop_assert!(staying.keys().all(|key| seen.contains(key)));
        }
    }

    #[test]
    fn a_walk_down_passes_keys_that_end_in_many_ones() {
        for count in 20..30 {
            let ((_folder, bundles), mut plain) = (temporary(), Plain::new());
            let below = |number| [&[1][..], &[u8::MAX; 6], &[number]].concat();
            for key in (0..=count).map(below).chain((0..20).map(|number| vec![2, 1, number])) {
                apply(&bundles, &mut plain, [(key, Some(vec![0; MOST_BYTES]))].into());
            }
            apply(&bundles, &mut plain, [(below(count), None), (vec![2, 0], Some(vec![]))].into());
            assert_eq!(bundles.entries(vec![1]..vec![3], true).flatten().count(), plain.len());
        }
    }

    #[test]
    fn appends_fill_their_bundles_even_before_a_large_entry() {
        let ((_folder, bundles), mut plain) = (temporary(), Plain::new());
        apply(&bundles, &mut plain, [(vec![2], Some(vec![0; 1000]))].into());
        for number in 0..200 {
            apply(&bundles, &mut plain, [(vec![1, number], Some(vec![0; 6]))].into());
        }
        assert!(count(&bundles) <= 200 * 10 / (MOST_BYTES * 2 / 3) + 1, "{}", count(&bundles));
    }
}
