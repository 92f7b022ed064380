//! What people make of a run's groups: subjects, names, and things that the gateway recognises.
//!
//! Members are moved before the run's record changes, so a decision that a stop cuts short can
//! simply be made again.

use std::{collections::BTreeMap, sync::Arc};

use tokio::task::spawn_blocking;

use super::{
    members,
    moves::{Move, Moves},
};
use crate::{
    catalog::{Catalog, named_subject},
    domain::{
        Application, ApplicationEdit, ApplicationType, Cluster, ClusterRun, Consensus, Error,
        Group, Kind, Name, Result, RunId, Subject, SubjectKind,
    },
    learn::Learner,
    store::{Query, Txn, View},
};

pub enum Decision {
    /// Every group that has no subject and is not dismissed gets one, marked `unknown`.
    Apply,
    Name {
        group: usize,
        name: String,
        application_id: Option<Name>,
    },
    Merge {
        group: usize,
        into: usize,
    },
    Dismiss {
        group: usize,
    },
}

impl Learner {
    /// For each group of a run, the taught name that most of its typical members have, if any.
    pub(super) fn known_names(&self, view: &View, id: RunId) -> Result<Vec<Option<Name>>> {
        let mut learners = view.applications()?;
        learners.retain(|it| it.kind == ApplicationType::NearestExample);
        let is_taught = |uid: &Name| {
            *uid != Subject::unknown_uid()
                && learners.iter().any(|it| it.output_subjects.contains(uid))
        };
        let mut names = Vec::new();
        for portrait in members::read(&self.members_file(id))?.0 {
            let mut votes = BTreeMap::<Name, usize>::new();
            for crop in &portrait.typical {
                for it in view.associations_at(crop.media_id, crop.focus())? {
                    if is_taught(&it.subject_uid) && it.consensus != Some(Consensus::False) {
                        *votes.entry(it.subject_uid).or_default() += 1;
                    }
                }
            }
            let most = votes.into_iter().max_by_key(|(_, count)| *count);
            names.push(
                most.filter(|(_, count)| count * 2 > portrait.typical.len()).map(|(uid, _)| uid),
            );
        }
        Ok(names)
    }

    pub async fn decide(
        self: &Arc<Self>,
        id: RunId,
        decision: Decision,
        user: Option<Name>,
    ) -> Result<ClusterRun> {
        let learner = self.clone();
        // A task of its own, so that a caller who hangs up does not leave it half done.
        let task = tokio::spawn(async move {
            let _alone = learner.regrouping.lock().await;
            let moves = learner
                .catalog
                .change(move |catalog, txn| plan(catalog, txn, id, decision))
                .await?;
            let (mover, planned) = (learner.clone(), Arc::new(moves.clone()));
            spawn_blocking(move || mover.move_members(id, planned, user)).await??;
            let (run, abandoned) = learner.store.write(move |txn| record(txn, id, moves)).await?;
            for uid in abandoned {
                // One that an application or a key uses stays.
                let _ = learner.catalog.delete_subject(uid).await;
            }
            Ok(run)
        });
        task.await?
    }
}

/// Makes the subjects and the application that `decision` needs, and says who goes where.
fn plan(catalog: &Catalog, txn: &mut Txn, id: RunId, decision: Decision) -> Result<Moves> {
    let run = txn.view().require::<ClusterRun>(&id)?;
    run.check_completed()?;
    let groups = &run.outcome.groups;
    let (moved, to) = match decision {
        Decision::Apply => {
            let open = (0..groups.len()).filter(|it| !groups[*it].dismissed);
            let mut moves = Moves::new();
            for group in open {
                if subject_of(&txn.view(), &groups[group])?.is_none() {
                    let to = Some(unknown_subject(txn, id, group)?.subject_uid);
                    moves.insert(
                        group,
                        Move { from: None, to, confirms: false, rivals: Vec::new() },
                    );
                }
            }
            return Ok(moves);
        }
        Decision::Dismiss { group } => (merged_with(&txn.view(), groups, group)?, None),
        Decision::Merge { group, into } => {
            let both = [group, into].map(|it| merged_with(&txn.view(), groups, it));
            let moved = both.into_iter().collect::<Result<Vec<_>>>()?.concat();
            // A name survives a merge, whichever of the two has it.
            let [theirs, ours] = [into, group].map(|it| subject_of(&txn.view(), &groups[it]));
            let known = theirs?.into_iter().chain(ours?).min_by_key(|it| it.unknown);
            (moved, Some(known.map_or_else(|| unknown_subject(txn, id, into), Ok)?))
        }
        Decision::Name { group, name, application_id } => {
            let (moved, subject) =
                (merged_with(&txn.view(), groups, group)?, named_subject(txn, &name)?);
            let sources = moved.iter().flat_map(|it| groups[*it].found_as.clone()).collect();
            let pupil = application_id.map_or_else(|| default_application(&txn.view()), Ok)?;
            teach(catalog, txn, &run, pupil, &subject.subject_uid, sources)?;
            (moved, Some(subject))
        }
    };
    let (confirms, to) = (to.as_ref().is_some_and(|it| !it.unknown), to.map(|it| it.subject_uid));
    let choosers = txn.view().applications()?.into_iter().filter(|it| {
        it.kind == ApplicationType::NearestExample
            && to.as_ref().is_some_and(|uid| it.output_subjects.contains(uid))
    });
    let rivals: Vec<_> =
        choosers.flat_map(|it| it.output_subjects).filter(|it| Some(it) != to.as_ref()).collect();
    let step = |group: usize| {
        let from = groups[group].subject_uid.clone();
        (group, Move { from, to: to.clone(), confirms, rivals: rivals.clone() })
    };
    Ok(moved.into_iter().map(step).collect())
}

fn subject_of(view: &View, group: &Group) -> Result<Option<Subject>> {
    group.subject_uid.clone().map_or(Ok(None), |uid| view.get(uid))
}

/// `group` and all that share its unknown subject. Groups with the same name stay apart, so that a
/// mistake in one can be undone.
fn merged_with(view: &View, groups: &[Group], group: usize) -> Result<Vec<usize>> {
    let own = groups
        .get(group)
        .ok_or_else(|| Kind::NotFound.because(format!("the run has no group {group}")))?;
    let is_unnamed = subject_of(view, own)?.is_some_and(|it| it.unknown);
    let is_merged =
        |it: &usize| *it == group || is_unnamed && groups[*it].subject_uid == own.subject_uid;
    Ok((0..groups.len()).filter(is_merged).collect())
}

fn unknown_uid(id: RunId, group: usize) -> Name {
    Name::slug(&format!("unknown {} {group}", &id.to_string()[26..]))
}

fn unknown_subject(txn: &mut Txn, id: RunId, group: usize) -> Result<Subject> {
    let uid = unknown_uid(id, group);
    let name = uid.replace('_', " ");
    let subject = txn.view().get(uid.clone())?.unwrap_or(Subject {
        unknown: true,
        kind: Some(SubjectKind::Thing),
        ..Subject::new(uid, name, txn.now())
    });
    txn.put(subject.clone()).map(|()| subject)
}

/// The one application that learns from examples, or with none or several, `taught`.
fn default_application(view: &View) -> Result<Name> {
    let mut all = view.applications()?;
    // One that has zones would never be shown the group.
    all.retain(|it| it.kind == ApplicationType::NearestExample && it.zones.is_empty());
    Ok(if let [only] = &all[..] { only.application_id.clone() } else { Name::slug("taught") })
}

/// Has the application look for `uid` among what the group was found as.
fn teach(
    catalog: &Catalog,
    txn: &mut Txn,
    run: &ClusterRun,
    id: Name,
    uid: &Name,
    sources: Vec<Name>,
) -> Result<()> {
    let mut application = match txn.view().get::<Application>(id.clone())? {
        Some(it) if it.kind == ApplicationType::NearestExample => it,
        Some(_) => {
            return Err(Error::invalid(format!(
                "application_id: `{id}` is not of the type nearest_example"
            )));
        }
        None => {
            let mut edit = ApplicationEdit::default();
            edit.model_id = Some(Some(txn.view().require::<Cluster>(&run.cluster_id)?.model_id));
            edit.clone().apply(catalog.blank_application(txn, id, &edit)?)?
        }
    };
    // A subject that it looks at cannot also be one that it finds. The examples are still confirmed.
    let is_found_upstream = sources.contains(uid) && !application.output_subjects.contains(uid);
    if is_found_upstream || application.input_subjects.contains(uid) {
        return Ok(());
    }
    if !application.output_subjects.contains(uid) {
        application.output_subjects.push(uid.clone());
    }
    for source in sources {
        let is_known = txn.view().get::<Subject>(source.clone())?.is_some_and(|it| !it.unknown);
        if is_known && application.subjects().all(|it| *it != source) {
            application.input_subjects.push(source);
        }
    }
    if application.input_subjects.is_empty() {
        return Err(Error::invalid(format!(
            "application_id: `{}` would have no input; name an application that has one",
            application.application_id
        )));
    }
    let saved =
        catalog.save_application(txn, Application { modified_at: txn.now(), ..application });
    saved.map(drop).map_err(|error| error.within(format!("the name `{uid}` cannot be taught")))
}

/// Also returns the run's own unknown subjects that nothing is associated with any more.
fn record(txn: &mut Txn, id: RunId, moves: Moves) -> Result<(ClusterRun, Vec<Name>)> {
    let mut run = txn.view().require::<ClusterRun>(&id)?;
    let (groups, mut abandoned) = (&mut run.outcome.groups, Vec::new());
    for (group, Move { to, .. }) in moves {
        (groups[group].dismissed, groups[group].subject_uid) = (to.is_none(), to);
    }
    for uid in (0..groups.len()).map(|group| unknown_uid(id, group)) {
        let view = txn.view();
        if view.get::<Subject>(uid.clone())?.is_some_and(|it| it.unknown)
            && groups.iter().all(|it| it.subject_uid.as_ref() != Some(&uid))
            && view
                .associations(std::slice::from_ref(&uid), &Consensus::ANY, Query::first(1))?
                .items
                .is_empty()
        {
            abandoned.push(uid);
        }
    }
    txn.put(run.clone()).map(|()| (run, abandoned))
}
