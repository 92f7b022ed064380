//! `camgate detect`: the model on files, with no daemon.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result};
use clap::Args;
use serde::Serialize;

use super::{
    draw,
    rule_trial::{self, Occurred, Trial},
    table,
};
use crate::{
    analysis::{DOUBT, eased},
    config::Config,
    decode::{Decoder, Opened, Picture},
    domain::{Application, Condition, FramePlace, Name, Probability, Rect, Sampling, Size},
    infer::{Model, Threads},
    registry::{Labelled, Models},
    rules::Thing,
};

#[derive(Args)]
pub struct Options {
    /// Pictures or clips
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The lowest probability to report
    #[arg(long, default_value_t = Application::DEFAULT_THRESHOLD.get())]
    threshold: f64,
    /// Frames to analyse in each second of a clip; 0 is all
    #[arg(long, default_value_t = Application::DEFAULT_FRAMES_PER_SECOND)]
    fps: f64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Write each picture, and each frame with a finding or an occurrence, to DIR with its boxes drawn
    #[arg(long, value_name = "DIR")]
    draw: Option<PathBuf>,
    #[command(flatten)]
    rules: rule_trial::Options,
}

#[derive(Default, Serialize)]
struct Report {
    file: String,
    width: Option<u32>,
    height: Option<u32>,
    detections: Vec<Detected>,
    /// Only if a rule is tried.
    #[serde(skip_serializing_if = "Option::is_none")]
    occurrences: Option<Vec<Occurred>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct Detected {
    label: String,
    probability: Probability,
    #[serde(rename = "box")]
    rect: Rect,
    #[serde(skip_serializing_if = "Option::is_none")]
    frame: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    number: Option<f32>,
}

struct Detector<'a> {
    options: &'a Options,
    decoder: Decoder,
    model: Arc<Model>,
    threshold: Probability,
    /// Empty unless rules are tried.
    conditions: Vec<Condition>,
    threads: usize,
    drawn: HashSet<Name>,
    drawings: Vec<PathBuf>,
}

pub fn run(config: &Config, options: &Options) -> Result<ExitCode> {
    anyhow::ensure!(options.fps >= 0.0, "--fps cannot be negative");
    let mut detector = Detector::new(config, options, Models::load(config)?.stock()?)?;
    Ok(if detector.report()? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Prints what `model` finds in `files`, draws it into the current folder, and returns the drawings.
pub fn draw_here(config: &Config, model: Model, files: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let options = Options {
        files: files.to_vec(),
        threshold: Application::DEFAULT_THRESHOLD.get(),
        fps: Application::DEFAULT_FRAMES_PER_SECOND,
        json: false,
        draw: Some(".".into()),
        rules: rule_trial::Options::default(),
    };
    let mut detector = Detector::new(config, &options, Arc::new(model))?;
    anyhow::ensure!(detector.report()?, "not every picture could be tried");
    Ok(detector.drawings)
}

impl Report {
    fn rows(&self) -> Vec<[String; 4]> {
        let row = |it: &Detected| {
            let Rect { x0, y0, x1, y1 } = it.rect;
            let file =
                it.frame.map_or(self.file.clone(), |frame| format!("{} frame {frame}", self.file));
            [
                file,
                it.number.map_or(it.label.clone(), |number| format!("{}: {number}", it.label)),
                format!("{:.2}", it.probability.get()),
                format!("{x0},{y0} {x1},{y1}"),
            ]
        };
        match &self.detections[..] {
            [] => vec![[self.file.clone(), "(nothing)".into(), String::new(), String::new()]],
            found => found.iter().map(row).collect(),
        }
    }
}

impl<'a> Detector<'a> {
    fn new(config: &Config, options: &'a Options, model: Arc<Model>) -> Result<Self> {
        Ok(Self {
            options,
            decoder: Decoder::new(&config.limits),
            conditions: options.rules.conditions(&model.manifest.labels)?,
            model,
            threshold: options.threshold.try_into().context("--threshold")?,
            threads: config.inference.workers.get(),
            drawn: HashSet::new(),
            drawings: Vec::new(),
        })
    }

    /// Prints what it finds in each file, and returns whether it could read them all.
    fn report(&mut self) -> Result<bool> {
        let mut reports = Vec::new();
        for path in &self.options.files {
            let mut report = Report { file: path.display().to_string(), ..Report::default() };
            if let Err(error) = self.file(path, &mut report) {
                eprintln!("camgate: {}: {error:#}", report.file);
                report.error = Some(format!("{error:#}"));
            }
            reports.push(report);
        }
        if self.options.json {
            table::print([[serde_json::to_string_pretty(&reports)?]])?;
        } else if !self.conditions.is_empty() {
            for Report { file, occurrences, .. } in &reports {
                if let Some(occurrences) = occurrences {
                    rule_trial::print(file, &self.conditions, occurrences)?;
                }
            }
        } else {
            let heading = ["FILE", "LABEL", "PROBABILITY", "BOX (x0,y0 x1,y1)"].map(String::from);
            let read = reports.iter().filter(|report| report.error.is_none());
            table::print([heading].into_iter().chain(read.flat_map(Report::rows)))?;
        }
        Ok(reports.iter().all(|report| report.error.is_none()))
    }

    fn file(&mut self, path: &Path, report: &mut Report) -> Result<()> {
        let bounds = self.model.manifest.bounds();
        let format = match self.decoder.open(path, bounds)? {
            Opened::Clip(format) => format,
            Opened::Picture(_, picture) => {
                anyhow::ensure!(self.conditions.is_empty(), "--line and --zone need a clip");
                let (found, _) = self.look(picture, None, report)?;
                return self.draw(path, None, &found, |decoder| Ok(decoder.still(path, 0, None)?));
            }
        };
        self.decoder.admit_clip(path, format)?;
        let times = self.decoder.frame_times(path, format)?;
        let sampling = Sampling { times: &times, rate: self.options.fps };
        let mut frames = self.decoder.frames(path, format, self.threads)?;
        let mut trial = Trial::new(self.conditions.clone());
        while let Some(frame) = frames.advance()? {
            if !sampling.takes(frame) {
                continue;
            }
            let picture = frames.picture(bounds)?;
            let size = picture.dimensions;
            let (found, things) = self.look(picture, Some(frame), report)?;
            let has_occurrence = trial.step(FramePlace::among(&times, frame), size, &things);
            if has_occurrence || self.conditions.is_empty() && !found.is_empty() {
                self.draw(path, Some(frame), &found, |_| Ok(frames.picture(None)?))?;
            }
        }
        for warning in trial.warnings() {
            eprintln!("camgate: {}: warning: {warning}", report.file);
        }
        report.occurrences = (!self.conditions.is_empty()).then(|| trial.finish());
        Ok(())
    }

    /// Returns what reaches the threshold, and what a rule would be shown.
    fn look(
        &self,
        picture: Picture,
        frame: Option<u32>,
        report: &mut Report,
    ) -> Result<(Vec<Labelled>, Vec<Thing>)> {
        let near_miss = Probability::try_from(eased(self.threshold.get(), DOUBT))?;
        let mut found = Labelled::find(&self.model, &picture, near_miss, Threads::All)?;
        let as_thing = |it: &Labelled| Thing {
            subject: Name::slug(&it.label),
            rect: it.rect,
            is_sure: it.probability >= self.threshold,
            text: None,
        };
        let things = found.iter().map(as_thing).collect();
        found.retain(|it| it.probability >= self.threshold);
        let Size { width, height } = picture.dimensions;
        (report.width, report.height) = (Some(width), Some(height));
        report.detections.extend(found.iter().map(|it| Detected {
            label: it.label.clone(),
            probability: it.probability,
            rect: it.rect,
            frame,
            number: it.number,
        }));
        Ok((found, things))
    }

    fn draw(
        &mut self,
        source: &Path,
        frame: Option<u32>,
        found: &[Labelled],
        picture: impl FnOnce(&Decoder) -> Result<Picture>,
    ) -> Result<()> {
        let Some(folder) = &self.options.draw else { return Ok(()) };
        let stem = source.file_stem().unwrap_or_default().to_string_lossy();
        let stem = frame.map_or(stem.to_string(), |frame| format!("{stem}-{frame:06}"));
        // Files of one name from two folders must not overwrite each other, nor a drawing its source.
        let name = stem
            .parse()
            .unwrap_or_else(|_| Name::slug(&stem))
            .variants()
            .find(|name| self.drawn.insert(name.clone()));
        let path = folder.join(format!("{}.boxes.png", name.context("no name is free")?));
        let picture = picture(&self.decoder)?;
        let mut found = found.to_vec();
        for thing in &mut found {
            thing.rect = picture.locate(thing.rect);
        }
        let mut pixels = picture.pixels;
        draw::rules(&mut pixels, &self.conditions);
        draw::boxes(&mut pixels, &found);
        fs::create_dir_all(folder)?;
        pixels.save(&path).with_context(|| format!("cannot write {}", path.display()))?;
        self.drawings.push(path);
        Ok(())
    }
}
