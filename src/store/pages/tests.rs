use proptest::prelude::*;

use super::*;
use crate::{
    domain::{
        Association, Change, Consensus, Entity, Id, MediaId, Moment, Name, Probability, Timestamp,
    },
    store::index::Index,
};

const CONSENSUS: [Option<Consensus>; 2] = [None, Some(Consensus::True)];

fn tenths(tenths: u8) -> Probability {
    Probability::constant(f64::from(tenths) / 10.0)
}

fn association(
    revision: Id,
    probability: Probability,
    consensus: Option<Consensus>,
) -> Association {
    Association {
        input_subject: None,
        taken_at: None,
        media_id: MediaId(revision),
        subject_uid: Name::slug("cat"),
        focus: None,
        gateway_id: None,
        probability,
        consensus,
        app_data_type: None,
        app_data: None,
        updated_at: revision.moment().at,
        revision,
        application_results: Vec::new(),
    }
}

#[test]
fn a_page_holds_a_row_once_and_in_its_filter_while_it_is_relabelled() {
    let folder = tempfile::tempdir().unwrap();
    let index = Index::open(folder.path()).unwrap();
    let id = |at| Id::new(Moment { era: 0, at: Timestamp::from_micros(at) }, 0);
    let page = |consensus| {
        index.view().associations(&[Name::slug("cat")], consensus, Query::first(9)).unwrap().items
    };
    std::thread::scope(|scope| {
        let labelling = scope.spawn(|| {
            for seq in 1..2000 {
                let row = association(id(seq), tenths(5), CONSENSUS[seq as usize % 2]);
                let change = Change::Put(Association { media_id: MediaId(id(0)), ..row }.into());
                let (mut draft, old) = (index.draft(), index.view().stored(&change.record_id()));
                draft.stage(seq, &change, old.unwrap().as_ref()).unwrap();
                index.apply(draft).unwrap();
            }
        });
        while !labelling.is_finished() {
            assert!(page(&CONSENSUS).len() <= 1);
            assert!(page(&[None]).iter().all(|it| it.consensus.is_none()));
        }
    });
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..crate::seeded() })]

    #[test]
    fn paging_equals_a_plain_scan_through_ties_and_clock_steps(
        rows in prop::collection::vec((0..3u32, 0..20u64, 0..=10u8, 0..2usize), 0..150),
        queries in prop::collection::vec((0..20u64, 0..25u64, 0..=10u8, 0..=10u8, any::<(bool, bool)>(), 1..9usize), 20),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(folder.path()).unwrap();
        let (mut draft, mut all) = (index.draft(), Vec::new());
        for (seq, (era, at, probability, consensus)) in (1..).zip(rows) {
            let id = Id::new(Moment { era, at: Timestamp::from_micros(at) }, seq);
            let row = association(id, tenths(probability), CONSENSUS[consensus]);
            draft.stage(seq, &Change::Put(row.clone().into()), None).unwrap();
            all.push((seq, row));
            if seq % 40 == 0 {
                index.apply(draft).unwrap();
                draft = index.draft();
            }
        }
        // The last rows and these deletions stay in the draft, as in a transaction.
        for (seq, row) in all.extract_if(.., |(seq, _)| *seq % 7 == 0) {
            let deletion = Change::Delete(Association::record_id(row.id()));
            draft.stage(seq, &deletion, Some(&(seq, row.into()))).unwrap();
        }
        let view = index.view().with(&draft.edits);

        for (start, end, lower, upper, (by_probability, reverse), limit) in queries {
            let mut query = Query {
                start: Timestamp::from_micros(start),
                end: Timestamp::from_micros(end),
                probability_lower: tenths(lower),
                probability_upper: tenths(upper),
                sort: if by_probability { Sort::Probability } else { Sort::Time },
                reverse,
                ..Query::first(limit)
            };
            let mut expected = Vec::from_iter(all.iter().map(|(_, row)| row.clone()));
            expected.retain(|it| (query.start..=query.end).contains(&it.updated_at));
            expected.retain(|it| (tenths(lower)..=tenths(upper)).contains(&it.probability));
            expected.sort_by_key(|it| (by_probability.then_some(it.probability.get().to_bits()), it.revision.rank()));
            if reverse {
                expected.reverse();
            }
            let mut found = Vec::new();
            loop {
                let page = view.associations(&[Name::slug("cat")], &CONSENSUS, query).unwrap();
                prop_assert!(page.items.len() <= limit);
                found.extend(page.items);
                let Some(next) = page.next else { break };
                query.after = Some(next.to_string().parse().unwrap());
            }
            prop_assert_eq!(found, expected);
        }
    }
}
