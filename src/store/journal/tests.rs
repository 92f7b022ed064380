use std::collections::BTreeMap;

use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::domain::{Change, Name, RecordId, Subject, Timestamp};

/// A journal, and beside it the state that replaying it must give.
struct Model {
    folder: TempDir,
    journal: Journal,
    live: BTreeMap<Name, Seq>,
}

impl Model {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        create(folder.path()).unwrap();
        Self { journal: Journal::open(folder.path()).unwrap(), folder, live: BTreeMap::new() }
    }

    /// Writes one frame that puts or deletes each of the numbered subjects.
    fn append(&mut self, changes: &[(u8, bool)]) {
        let mut events = Vec::new();
        for (seq, &(number, put)) in (self.journal.last_seq() + 1..).zip(changes) {
            let uid = Name::slug(&number.to_string());
            events.push(match self.live.insert(uid.clone(), seq) {
                Some(old) if !put => {
                    self.live.remove(&uid);
                    Event {
                        seq,
                        replaces: Some(old),
                        change: Change::Delete(RecordId::Subject(uid)),
                    }
                }
                replaces => {
                    let subject = Subject::new(uid, "a\n\u{ff}CGJ".into(), Timestamp::default());
                    Event { seq, replaces, change: Change::Put(subject.into()) }
                }
            });
        }
        assert!(self.journal.append(&events).is_ok());
    }

    fn events(&self) -> Result<Vec<Event>> {
        let (mut reader, mut events) = (Reader::new(self.folder.path().into(), 1), Vec::new());
        while let Some(frame) = reader.next(self.journal.last_seq())? {
            events.extend(frame.events().map(Result::unwrap));
        }
        Ok(events)
    }

    fn replayed(&self) -> BTreeMap<Name, Seq> {
        let mut live = BTreeMap::new();
        for event in self.events().unwrap() {
            let RecordId::Subject(uid) = event.change.record_id() else { unreachable!() };
            match event.change {
                Change::Put(_) => live.insert(uid, event.seq),
                Change::Delete(_) | Change::Expire(_) => live.remove(&uid),
            };
        }
        live
    }

    fn segments(&self) -> Vec<Segment> {
        segment::list(self.folder.path()).unwrap()
    }

    fn compact(&self, events: Seq, deletions: Seq) -> u64 {
        compact(self.folder.path(), Horizon { events, deletions }).unwrap().removed
    }
}

#[test]
fn a_journal_cut_at_any_byte_of_its_last_frame_opens_with_all_the_others() {
    let mut model = Model::new();
    model.append(&[(1, true), (2, true)]);
    let (path, kept) = (model.segments().remove(0).path, model.journal.length as usize);
    model.append(&[(3, true), (1, false)]);
    let whole = fs::read(&path).unwrap();
    for cut in kept..whole.len() {
        // After a power cut the rest of the file may be absent, or present and zero.
        for length in [cut, whole.len()] {
            let mut torn = whole[..cut].to_vec();
            torn.resize(length, 0);
            fs::write(&path, torn).unwrap();
            assert_eq!(Journal::open(model.folder.path()).unwrap().last_seq(), 2);
            assert_eq!(fs::read(&path).unwrap(), whole[..kept]);
        }
    }
}

#[test]
fn a_flipped_bit_anywhere_before_the_last_frame_is_named_and_spoils_only_its_frame() {
    let mut model = Model::new();
    model.append(&[(1, true)]);
    let (path, first_frame) = (model.segments().remove(0).path, model.journal.length as usize);
    model.append(&[(2, true)]);
    let whole = fs::read(&path).unwrap();
    for at in 0..first_frame {
        let mut damaged = whole.clone();
        damaged[at] ^= 1;
        fs::write(&path, &damaged).unwrap();
        assert_eq!(Journal::open(model.folder.path()).unwrap().last_seq(), 2);
        let error = model.events().unwrap_err();
        assert!(error.message.contains("0000000000000001.log: at byte 0"), "{error}");
        assert!(Reader::new(model.folder.path().into(), 2).next(2).unwrap().is_some());
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
}

#[test]
fn frames_from_before_compression_are_read_beside_new_ones() {
    let mut model = Model::new();
    model.append(&[(1, true), (2, true)]);
    let path = model.segments().remove(0).path;
    let compressed = fs::read(&path).unwrap();
    let mut text = Vec::new();
    for line in Frame::find(&compressed).unwrap().1.lines() {
        text.extend([line, b"\n"].concat());
    }
    let mut plain = [b"\xffCGJ", &compressed[4..32]].concat();
    plain.extend((text.len() as u32).to_be_bytes());
    plain.extend(crc32fast::hash(&text).to_be_bytes());
    plain.extend(crc32fast::hash(&plain).to_be_bytes());
    plain.extend(text);
    assert!(compressed.len() < plain.len());
    fs::write(&path, plain).unwrap();

    model.journal = Journal::open(model.folder.path()).unwrap();
    model.append(&[(3, true), (1, false)]);
    assert_eq!(model.replayed(), model.live);
    assert!(model.journal.seal().is_ok());
    assert_eq!(model.compact(Seq::MAX, Seq::MAX), 2);
    assert_eq!(model.replayed(), model.live);
}

#[test]
fn a_missing_segment_is_named() {
    let mut model = Model::new();
    (0..40).for_each(|number| model.append(&[(number, true)]));
    let second = model.segments().remove(1);
    fs::remove_file(second.path).unwrap();
    let error = model.events().unwrap_err();
    assert!(error.message.contains(&format!("event {} is missing", second.first_seq)), "{error}");
}

#[test]
fn the_journal_grows_with_live_data_and_not_with_time() {
    let mut model = Model::new();
    for _ in 0..10 {
        (0..50).for_each(|_| model.append(&[(1, true), (2, true), (2, false)]));
        model.compact(Seq::MAX, Seq::MAX);
        assert_eq!(model.segments().len(), 2);
        assert!(model.events().unwrap().len() < 20);
    }
}

#[test]
fn segments_left_by_an_interrupted_compaction_change_nothing() {
    let mut model = Model::new();
    (0..60).for_each(|number| model.append(&[(number % 7, number % 3 > 0)]));
    let old: Vec<_> =
        model.segments().into_iter().map(|it| (fs::read(&it.path).unwrap(), it.path)).collect();
    assert!(model.compact(Seq::MAX, Seq::MAX) > 0);
    let compacted = model.events().unwrap();
    old.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    assert_eq!(model.events().unwrap(), compacted);
    Journal::open(model.folder.path()).unwrap();
    assert_eq!(fs::read_dir(model.folder.path()).unwrap().count(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]

    #[test]
    fn a_journal_that_is_damaged_anywhere_is_mended_to_the_same_state(
        frames in prop::collection::vec(prop::collection::vec((0..12u8, any::<bool>()), 1..5), 5..40),
        compacted: bool,
        (victim, at, length) in (any::<prop::sample::Index>(), any::<prop::sample::Index>(), 0..900usize),
    ) {
        let mut model = Model::new();
        frames.iter().for_each(|changes| model.append(changes));
        assert!(model.journal.seal().is_ok());
        if compacted {
            model.compact(Seq::MAX, 0);
        }
        let segments = model.segments();
        let path = &victim.get(&segments[..segments.len() - 1]).path;
        let mut bytes = fs::read(path).unwrap();
        let at = at.index(bytes.len());
        bytes.iter_mut().skip(at).take(length).for_each(|byte| *byte = !*byte);
        if length % 8 == 0 { fs::remove_file(path) } else { fs::write(path, bytes) }.unwrap();

        let gaps = find_gaps(model.folder.path()).unwrap();
        let is_lost = |seq: &Seq| gaps.iter().any(|gap| gap.contains(seq));
        let lost = model.live.iter().filter(|(_, seq)| is_lost(seq));
        let puts: Vec<_> = lost.map(|(uid, _)| (uid.parse().unwrap(), true)).collect();
        if !puts.is_empty() {
            model.append(&puts);
        }
        let is_current = |event: &Event| Ok(model.live.values().any(|seq| *seq == event.seq));
        let aside = TempDir::new().unwrap();
        bridge_gaps(model.folder.path(), gaps.last().unwrap().end, aside.path(), is_current).unwrap();

        prop_assert_eq!(&model.replayed(), &model.live);
        model.compact(Seq::MAX, Seq::MAX);
        prop_assert_eq!(&model.replayed(), &model.live);
    }

    #[test]
    fn compaction_keeps_the_state_the_backlog_and_unsynced_deletions(
        rounds in prop::collection::vec(
            (prop::collection::vec(prop::collection::vec((0..12u8, any::<bool>()), 1..5), 1..15), 0..30u64, 0..30u64),
            1..5,
        ),
    ) {
        let mut model = Model::new();
        for (frames, unsent, unsynced) in rounds {
            frames.iter().for_each(|changes| model.append(changes));
            let sent = model.journal.last_seq().saturating_sub(unsent);
            let synced = sent.saturating_sub(unsynced);
            let before = model.events().unwrap();
            let removed = model.compact(sent, synced);
            model.journal = Journal::open(model.folder.path()).unwrap();

            let after = model.events().unwrap();
            prop_assert_eq!(before.len() - after.len(), removed as usize);
            prop_assert_eq!(&model.replayed(), &model.live);
            for event in &before {
                let superseded = before.iter().any(|later| later.replaces == Some(event.seq));
                let deletion = matches!(event.change, Change::Delete(_)) && !superseded;
                if event.seq > sent || deletion && event.seq > synced {
                    prop_assert!(after.contains(event));
                }
            }
        }
    }
}
