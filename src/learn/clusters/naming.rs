//! Having a language model suggest a name for each of a run's groups. Nothing here fails a run.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;

use super::{members, question};
use crate::{
    analysis::Renditions,
    domain::{
        Answered, Cluster, ClusterRun, Crop, Error, Labeling, Media, Result, RunId, Size,
        Suggestion,
    },
    outputs::{Answer, LanguageModel, Part},
    store::Store,
};

/// Other runs and all embedding wait meanwhile.
const LONGEST: Duration = Duration::from_mins(15);
const MOST_FAILURES_IN_A_ROW: usize = 3;
const PICTURE_SIDE: u32 = 448;
const LONGEST_CAUSE: usize = 300;

pub struct Namer {
    pub store: Store,
    pub renditions: Renditions,
    pub model: Option<LanguageModel>,
}

#[derive(Default)]
pub struct Suggested {
    /// For each group.
    pub suggestions: Vec<Option<Answered>>,
    pub warnings: Vec<String>,
}

/// A group, as far as is needed to ask about it.
struct Topic {
    typical: Vec<Crop>,
    /// Of its members and the settings. While that stays the same, so does the answer.
    digest: String,
}

impl Namer {
    pub(super) async fn suggest(
        &self,
        id: RunId,
        members_file: PathBuf,
        labeling: Labeling,
        report: impl Fn(f64),
    ) -> Suggested {
        let asking = async {
            let model = self
                .model
                .as_ref()
                .ok_or_else(|| Error::invalid("the gateway's settings have no [language_model]"))?;
            let settings = json!([model.name(), labeling]).to_string();
            let topics = spawn_blocking(move || topics(&members_file, &settings)).await??;
            self.ask_about_all(id, model, &topics, &labeling, report).await
        };
        asking.await.unwrap_or_else(|error| Suggested {
            warnings: vec![format!("no names were suggested: {error}")],
            ..Suggested::default()
        })
    }

    async fn ask_about_all(
        &self,
        id: RunId,
        model: &LanguageModel,
        topics: &[Topic],
        labeling: &Labeling,
        report: impl Fn(f64),
    ) -> Result<Suggested> {
        let mut known = self.earlier_answers().await?;
        let began = Instant::now();
        let (mut failures_in_a_row, mut last_cause) = (0, None);
        for (group, topic) in topics.iter().enumerate() {
            if known.contains_key(&topic.digest) {
                continue;
            }
            if began.elapsed() > LONGEST {
                last_cause = Some("it is slow; run the cluster again for the rest".into());
                break;
            }
            if !self.is_still_wanted(id).await? {
                break;
            }
            report(group as f64 / topics.len() as f64);
            let Some(parts) = self.question_about(topic, labeling).await else {
                last_cause = Some("a group's typical pictures are gone".into());
                continue;
            };
            let answer = model.ask(parts, question::answer_schema(labeling)).await;
            // A poor answer about one group says nothing of the next, but a failing server does.
            failures_in_a_row = if answer.is_ok() { 0 } else { failures_in_a_row + 1 };
            match answer.and_then(|answer| suggestion_in(&answer, model, labeling)) {
                Ok(suggestion) => _ = known.insert(topic.digest.clone(), suggestion),
                Err(error) => {
                    last_cause = Some(question::plain_line(&error.message.into(), LONGEST_CAUSE));
                }
            }
            if failures_in_a_row == MOST_FAILURES_IN_A_ROW {
                break;
            }
        }

        let mut suggested = Suggested::default();
        for Topic { digest, .. } in topics {
            let answered = |suggestion| Answered { digest: digest.clone(), suggestion };
            suggested.suggestions.push(known.remove(digest).map(answered));
        }
        if let Some(cause) = last_cause {
            let missing = suggested.suggestions.iter().filter(|it| it.is_none()).count();
            let warning = format!(
                "the language model suggested no name for {missing} of {} groups: {cause}",
                topics.len()
            );
            tracing::warn!("{warning}");
            suggested.warnings.push(warning);
        }
        Ok(suggested)
    }

    /// No picture leaves once the run is cancelled, or `llm_labeling` is turned off.
    async fn is_still_wanted(&self, id: RunId) -> Result<bool> {
        let run = self.store.require::<ClusterRun>(id).await?;
        let cluster = self.store.require::<Cluster>(run.cluster_id.clone()).await?;
        Ok(run.is_open() && cluster.llm_labeling.is_some())
    }

    async fn earlier_answers(&self) -> Result<HashMap<String, Suggestion>> {
        let mut known = HashMap::new();
        for run in self.store.read(|view| view.cluster_runs()).await? {
            for Answered { digest, suggestion } in run.outcome.suggestions.into_iter().flatten() {
                known.insert(digest, suggestion);
            }
        }
        Ok(known)
    }

    /// `None` if there is no picture left to ask about.
    async fn question_about(&self, topic: &Topic, labeling: &Labeling) -> Option<Vec<Part>> {
        let (mut parts, mut pictures) = (vec![Part::Text(question::prompt(labeling))], 0);
        for crop in &topic.typical {
            if pictures == labeling.max_samples_per_cluster {
                break;
            }
            // Retention may have taken it since it was embedded.
            let Ok((media, jpeg)) = self.picture_of(*crop).await else { continue };
            parts.extend(question::caption(labeling, media).map(Part::Text));
            parts.push(Part::Jpeg(jpeg));
            pictures += 1;
        }
        (pictures > 0).then_some(parts)
    }

    async fn picture_of(&self, crop: Crop) -> Result<(Media, Vec<u8>)> {
        let media = self.store.require::<Media>(crop.media_id).await?;
        let file = self.store.file_of(&media).await?;
        let (focus, bounds) = (crop.focus().unwrap_or_default(), Size::square(PICTURE_SIDE));
        let jpeg = self.renditions.still(&media, &file, focus, Some(bounds)).await?;
        Ok((media, jpeg))
    }
}

fn suggestion_in(
    answer: &Answer,
    model: &LanguageModel,
    labeling: &Labeling,
) -> Result<Suggestion> {
    match question::read(&answer.text, labeling, |text| model.without_key(text)) {
        Err(_) if answer.is_cut_off => Err(Error::invalid(
            "it ran out of tokens before it answered; choose a model that does not think first",
        )),
        outcome => outcome,
    }
}

fn topics(members_file: &Path, settings: &str) -> Result<Vec<Topic>> {
    let (portraits, members) = members::read(members_file)?;
    // Members come in no fixed order, and a sum does not depend on it.
    let mut sums = vec![0_u128; portraits.len()];
    for member in members {
        let members::Member { crop, group: Some(group), .. } = member? else { continue };
        let digest = Sha256::digest(json!([crop.media_id, crop.focus()]).to_string());
        sums[group] = sums[group].wrapping_add(u128::from_be_bytes(digest.as_chunks().0[0]));
    }
    let mut topics = Vec::new();
    for (portrait, sum) in portraits.into_iter().zip(sums) {
        let digest = hex::encode(&Sha256::digest(format!("{sum} {settings}"))[..16]);
        topics.push(Topic { typical: portrait.typical, digest });
    }
    Ok(topics)
}
