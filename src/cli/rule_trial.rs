//! `camgate detect --line` and `--zone`: trying a rule on a clip, with no daemon.

use anyhow::{Result, bail, ensure};
use clap::Args;
use serde::Serialize;

use super::table;
use crate::{
    domain::{
        Anchor, Condition, Crossing, Direction, FramePlace, Line, Name, Polygon, Rect, RuleType,
        Size, Zone, lenient, text,
    },
    rules::{Follower, Happening, Sampling, Sight, Thing, Witness, why_line_is_unsure},
};

#[derive(Args, Default)]
#[group(id = "rules")]
#[command(next_help_heading = "Trying a rule on a clip")]
pub struct Options {
    /// Count what crosses this line: x,y,x,y in fractions of the picture, like 0.5,0,0.5,1
    #[arg(long, value_name = "POINTS", value_parser = shape::<Line>)]
    line: Option<Line>,
    /// Report stays in this polygon, like 0,0.5,1,0.5,1,1,0,1. With none, in the whole picture
    #[arg(long, value_name = "POINTS", value_parser = shape::<Polygon>)]
    zone: Option<Option<Polygon>>,
    /// The labels that count [default: all]
    #[arg(long, value_name = "LABELS", value_delimiter = ',', alias = "subject")]
    subjects: Vec<String>,
    /// How long a stay must last
    #[arg(long, value_name = "SECONDS", requires = "zone")]
    min_seconds: Option<f64>,
    /// The point of a box that counts: bottom or centre [default: bottom for a zone, centre for a line]
    #[arg(long, value_parser = |text: &str| lenient::parse::<Anchor>(text.into()))]
    anchor: Option<Anchor>,
}

/// Reads numbers with any brackets between them, so the points of a rule can be pasted.
fn shape<T: TryFrom<Vec<Vec<f64>>, Error = crate::domain::Error>>(text: &str) -> Result<T> {
    let mut numbers = Vec::new();
    for word in text.split([',', ';', ' ', '[', ']']).filter(|word| !word.is_empty()) {
        let Ok(number) = word.parse() else { bail!("`{word}` is no number") };
        numbers.push(number);
    }
    Ok(T::try_from(numbers.chunks(2).map(Vec::from).collect())?)
}

impl Options {
    /// `labels` are the model's.
    pub fn conditions(&self, labels: &[String]) -> Result<Vec<Condition>> {
        let subjects = self.subjects(labels)?;
        let mut conditions = Vec::new();
        if let Some(line) = self.line {
            let usual = Crossing::over(line);
            let anchor = self.anchor.unwrap_or(usual.anchor);
            conditions.push(Condition::Line(Crossing { subjects: subjects.clone(), line, anchor }));
        }
        if let Some(polygon) = self.zone.clone() {
            let usual = Zone::default();
            let anchor = self.anchor.unwrap_or(usual.anchor);
            let min_seconds = self.min_seconds.unwrap_or(usual.min_seconds);
            conditions.push(Condition::Zone(Zone {
                subjects,
                polygon,
                anchor,
                min_seconds,
                ..usual
            }));
        }
        let has_settings = !self.subjects.is_empty() || self.anchor.is_some();
        ensure!(
            !has_settings || !conditions.is_empty(),
            "--subjects and --anchor need --line or --zone"
        );
        Ok(conditions)
    }

    fn subjects(&self, labels: &[String]) -> Result<Vec<Name>> {
        let subjects: Vec<Name> = self.subjects.iter().map(|label| Name::slug(label)).collect();
        for subject in &subjects {
            if labels.iter().all(|label| Name::slug(label) != *subject) {
                let hint = match text::closest(subject, labels.iter().map(String::as_str)) {
                    Some(likely) => format!("; did you mean `{likely}`?"),
                    None => String::new(),
                };
                bail!("--subjects: the model has no label `{subject}`{hint}");
            }
        }
        Ok(subjects)
    }
}

/// An occurrence, with its times in seconds from the start of the clip.
#[derive(Serialize)]
pub struct Occurred {
    #[serde(rename = "type")]
    kind: RuleType,
    frame: u32,
    started_at: f64,
    ended_at: f64,
    direction: Option<Direction>,
    subject_uid: Name,
    track_id: u64,
    #[serde(rename = "box")]
    rect: Rect,
}

/// One clip's way through the rules.
pub struct Trial {
    rules: Vec<(Condition, Follower)>,
    occurrences: Vec<Occurred>,
}

impl Trial {
    pub fn new(conditions: Vec<Condition>) -> Self {
        let rules = conditions.into_iter().map(|it| (it, Follower::default())).collect();
        Self { rules, occurrences: Vec::new() }
    }

    /// Returns whether an occurrence begins in this frame.
    pub fn step(&mut self, place: FramePlace, size: Size, things: &[Thing]) -> bool {
        let FramePlace { number: frame, seconds } = place;
        let sight = Sight { seconds, sampling: Sampling::Steady, is_scheduled: true, size, things };
        let before = self.occurrences.len();
        for (condition, follower) in &mut self.rules {
            for happening in follower.step(condition, sight) {
                let (started_at, direction, Witness { track_id, thing }) = match happening {
                    Happening::Crossed { direction, witness } => {
                        (seconds, Some(direction), witness)
                    }
                    Happening::Opened { since, witness: Some(witness) } => (since, None, witness),
                    other => {
                        end_zone(&mut self.occurrences, other);
                        continue;
                    }
                };
                self.occurrences.push(Occurred {
                    kind: condition.kind(),
                    frame,
                    started_at,
                    ended_at: seconds,
                    direction,
                    subject_uid: thing.subject,
                    track_id,
                    rect: thing.rect,
                });
            }
        }
        self.occurrences.len() > before
    }

    /// Why its rules may be wrong, as a daemon would say it.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.rules.iter().filter_map(|(condition, follower)| match condition {
            Condition::Line(crossing) => why_line_is_unsure(crossing).or(follower.caution()),
            _ => follower.caution(),
        })
    }

    pub fn finish(mut self) -> Vec<Occurred> {
        for happening in self.rules.iter_mut().filter_map(|(_, follower)| follower.finish()) {
            end_zone(&mut self.occurrences, happening);
        }
        self.occurrences
    }
}

fn end_zone(occurrences: &mut [Occurred], happening: Happening) {
    if let Happening::Closed { at } = happening
        && let Some(open) = occurrences.iter_mut().rfind(|it| it.kind == RuleType::Zone)
    {
        open.ended_at = at;
    }
}

pub fn print(file: &str, conditions: &[Condition], occurrences: &[Occurred]) -> Result<()> {
    let mut rows =
        vec![["RULE", "SECONDS", "FRAME", "LABEL", "TRACK", "DIRECTION"].map(String::from)];
    for it in occurrences {
        let (seconds, direction) = match it.direction {
            Some(Direction::Forward) => (format!("{:.1}", it.started_at), "forward"),
            Some(Direction::Backward) => (format!("{:.1}", it.started_at), "backward"),
            None => (format!("{:.1} to {:.1}", it.started_at, it.ended_at), ""),
        };
        rows.push([
            it.kind.to_string(),
            seconds,
            it.frame.to_string(),
            it.subject_uid.to_string(),
            it.track_id.to_string(),
            direction.into(),
        ]);
    }
    if !occurrences.is_empty() {
        table::print(rows)?;
    }
    let count = |direction| occurrences.iter().filter(|it| it.direction == direction).count();
    let totals = conditions.iter().map(|condition| match condition {
        Condition::Line(_) => format!(
            "{file}: line: {} forward, {} backward",
            count(Some(Direction::Forward)),
            count(Some(Direction::Backward))
        ),
        _ => format!("{file}: zone: {} in all", count(None)),
    });
    Ok(table::print(totals.map(|line| [line]))?)
}
