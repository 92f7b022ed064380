//! Moving a group's members from one subject to another.

use std::{collections::BTreeMap, sync::Arc};

use super::members::{self, Member};
use crate::{
    domain::{
        Assertion, Association, AssociationId, Author, ClusterRun, Consensus, Detection,
        DetectionId, DetectionRef, Lineage, Media, Name, Result, RunId, Subject,
    },
    learn::Learner,
    store::Txn,
};

const AT_ONCE: usize = 200;
/// How the comment on a detection begins if a run made it, and so may take it back.
const MARK: &str = "cluster run ";

/// Where one group's members go.
#[derive(Clone)]
pub struct Move {
    pub from: Option<Name>,
    pub to: Option<Name>,
    /// Whether its typical members, which are what the person saw, become confirmed examples.
    pub confirms: bool,
    /// What its members cannot be as well, since one application chooses between those and `to`.
    pub rivals: Vec<Name>,
}

pub type Moves = BTreeMap<usize, Move>;

impl Learner {
    pub(super) fn move_members(
        &self,
        id: RunId,
        moves: Arc<Moves>,
        user: Option<Name>,
    ) -> Result<()> {
        let (portraits, members) = members::read(&self.members_file(id))?;
        let model_id = self.store.view().require::<ClusterRun>(&id)?.outcome.model_id;
        let authors = Arc::new([
            Author { model_id, ..Author::default() },
            Author { user_id: user, ..Author::default() },
        ]);
        let is_moved = |it: &Member| it.group.is_some_and(|group| moves.contains_key(&group));
        let (mut members, portraits) =
            (members.filter(|it| it.as_ref().map_or(true, is_moved)), Arc::new(portraits));
        loop {
            let some = members.by_ref().take(AT_ONCE).collect::<Result<Vec<_>>>()?;
            if some.is_empty() {
                return Ok(());
            }
            let (moves, portraits, authors) = (moves.clone(), portraits.clone(), authors.clone());
            self.store.write_blocking(move |txn| {
                for (member, group) in some.iter().filter_map(|it| Some((it, it.group?))) {
                    let confirms =
                        moves[&group].confirms && portraits[group].typical.contains(&member.crop);
                    let (author, consensus) =
                        (&authors[usize::from(confirms)], confirms.then_some(Consensus::True));
                    move_member(txn, id, member, &moves[&group], author, consensus)?;
                }
                Ok(())
            })?;
        }
    }
}

fn move_member(
    txn: &mut Txn,
    id: RunId,
    member: &Member,
    step: &Move,
    author: &Author,
    consensus: Option<Consensus>,
) -> Result<()> {
    let (media_id, focus) = (member.crop.media_id, member.crop.focus());
    let about = |uid: &Name| AssociationId { media_id, subject_uid: uid.clone(), focus };
    if txn.view().get::<Media>(media_id)?.is_none() {
        return Ok(());
    }
    for uid in step.from.iter().filter(|_| step.from != step.to).chain(&step.rivals) {
        let Some(old) = txn.view().get::<Association>(about(uid))? else { continue };
        let made_by = txn
            .view()
            .get::<Detection>(DetectionRef { media_id, detection_id: DetectionId(old.revision) })?;
        // Taking an answer back restores the last claim under a new revision.
        let made_by = match made_by {
            None if old.application_results.is_empty() => txn.view().last_claim(&about(uid))?,
            known => known,
        };
        let is_from_a_run =
            made_by.and_then(|it| it.comment).is_some_and(|it| it.starts_with(MARK));
        match old.consensus {
            // A person has said that it does not belong to its group.
            Some(Consensus::False | Consensus::Sidelined) if step.from.as_ref() == Some(uid) => {
                return Ok(());
            }
            Some(_) if !is_from_a_run => {}
            _ if is_from_a_run || *uid == Subject::unknown_uid() => {
                txn.delete::<Association>(about(uid)).map(drop)?
            }
            _ => {}
        }
    }
    let Some(to) = &step.to else { return Ok(()) };
    txn.view().require::<Subject>(to)?;
    // What is known of a member already stands, unless this is a person's first word on it.
    if txn
        .view()
        .get::<Association>(about(to))?
        .is_some_and(|it| consensus.is_none() || it.consensus.is_some())
    {
        return Ok(());
    }
    let assertion = Assertion {
        focus,
        consensus,
        comment: Some(format!("{MARK}{id}")),
        ..Assertion::new(to.clone(), author.clone(), member.similarity)
    };
    txn.assert(media_id, Lineage::default(), assertion).map(drop)
}
