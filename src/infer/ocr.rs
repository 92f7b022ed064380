//! Reading level text with PP-OCR: one network marks where lines are, and another reads each.

use std::{
    num::NonZeroU16,
    path::Path,
    sync::{Arc, OnceLock},
};

use image::RgbImage;

use super::{
    Corners, Finding, Runtime, Threads, WHOLE, boxes,
    feeder::region_size,
    network::Network,
    patches::patches,
    tensor::{Tensor, are_finite, best},
};
use crate::domain::{Error, Result, Size, manifest::Input};

const READER_FILE: &str = "PP-OCRv6_rec_small.onnx";
const LINE_HEIGHT: u32 = 48;
const LONGEST_LINE: u32 = 2400;
/// Small crops are enlarged to this, or their letters are too few pixels to be marked.
const SMALLEST_PAGE: u32 = 320;
const INK: f32 = 0.3;
/// The network marks only a line's core. This is its authors' factor for growing that back.
const GROWTH: f32 = 1.6;
const MOST_LINES: usize = 64;

pub struct TextReader {
    network: Network,
    alphabet: OnceLock<Vec<String>>,
}

impl TextReader {
    pub fn beside(runtime: Arc<Runtime>, finder: &Path) -> Self {
        Self {
            network: Network::new(runtime, finder.with_file_name(READER_FILE), false),
            alphabet: OnceLock::new(),
        }
    }

    /// `None` if a network gives a value that is not finite.
    pub fn read(
        &self,
        finder: &Network,
        input: &Input,
        (pixels, region): (&RgbImage, Corners),
        characters: &str,
        threads: Threads,
    ) -> Result<Option<Vec<Finding>>> {
        let size = region_size(pixels, region);
        let page = size.fitted(Size::square(
            size.width.max(size.height).clamp(SMALLEST_PAGE, input.size().width),
        ));
        let lines =
            finder.run(&sized(input, page, 32), (pixels, region), threads, |outputs, _| {
                Ok(are_finite(&outputs[0].values).then(|| marked_lines(&outputs[0])))
            })?;
        let Some(mut lines) = lines else { return Ok(None) };
        // Text that fills its region has no margin to be marked against.
        if lines.is_empty() {
            lines.push(WHOLE);
        }
        let alphabet = self.alphabet()?;
        let is_allowed =
            |index: &usize| characters.is_empty() || characters.contains(&alphabet[*index]);
        let (allowed, mut findings): (Vec<_>, _) =
            ((0..alphabet.len()).filter(is_allowed).collect(), Vec::new());
        for corners in lines {
            let line = boxes::within(region, corners);
            let strip = region_size(pixels, line).fitted(Size::new(LONGEST_LINE, LINE_HEIGHT));
            let strip = sized(input, Size::new(strip.width.max(LINE_HEIGHT), LINE_HEIGHT), 8);

            let spelt = self.network.run(&strip, (pixels, line), threads, |outputs, _| {
                Ok(are_finite(&outputs[0].values).then(|| spell(&outputs[0], alphabet, &allowed)))
            })?;
            let Some((text, score)) = spelt else { return Ok(None) };
            findings.extend(
                (!text.is_empty())
                    .then(|| Finding { text: Some(text), ..Finding::new(0, score, corners) }),
            );
        }
        Ok(Some(findings))
    }

    /// A blank, the characters that the file lists, and a space.
    fn alphabet(&self) -> Result<&[String]> {
        if let Some(alphabet) = self.alphabet.get() {
            return Ok(alphabet);
        }
        let signature = self.network.signature()?;
        let listed = signature
            .note("character")
            .ok_or_else(|| Error::internal("the text model lists no characters"))?;
        Ok(self.alphabet.get_or_init(|| {
            [""].into_iter().chain(listed.lines()).chain([" "]).map(String::from).collect()
        }))
    }
}

fn sized(input: &Input, size: Size, step: u32) -> Input {
    let side = |length: u32| {
        NonZeroU16::new(length.next_multiple_of(step) as u16).unwrap_or(NonZeroU16::MIN)
    };
    Input { width: side(size.width), height: side(size.height), ..*input }
}

/// The box around each connected patch of the map, in reading order.
fn marked_lines(map: &Tensor) -> Vec<Corners> {
    let [_, _, height, width] = map.shape[..] else { return Vec::new() };
    let is_ink = map.values.iter().map(|value| *value > INK).collect();
    let mut lines = Vec::new();
    for [x0, y0, x1, y1] in patches(is_ink, width) {
        let [across, down] = [x1 - x0, y1 - y0].map(|it| it as f32);
        let margin = across * down * GROWTH / (2.0 * (across + down));
        let fraction =
            |at: usize, by: f32, whole: usize| ((at as f32 + by) / whole as f32).clamp(0.0, 1.0);
        if across.min(down) >= 3.0 && lines.len() < MOST_LINES {
            lines.push([
                fraction(x0, -margin, width),
                fraction(y0, -margin, height),
                fraction(x1, margin, width),
                fraction(y1, margin, height),
            ]);
        }
    }
    // They come from the top down; those side by side go from left to right.
    let beside = |a: &Corners, b: &Corners| (a[1]..a[3]).contains(&f32::midpoint(b[1], b[3]));
    lines.chunk_by_mut(beside).for_each(|row| row.sort_by(|a, b| a[0].total_cmp(&b[0])));
    lines
}

/// Takes the likeliest allowed character of each step, without repeats and blanks. The score is that of
/// the least sure one, since a serial number with one wrong digit is wrong.
fn spell(steps: &Tensor, alphabet: &[String], allowed: &[usize]) -> (String, f32) {
    let winner = |step: &[f32]| {
        let scores: Vec<_> = allowed.iter().map(|index| step[*index]).collect();
        best(&scores).map(|(place, score)| (allowed[place], score / scores.iter().sum::<f32>()))
    };
    let winners: Vec<_> = steps.values.chunks_exact(alphabet.len()).filter_map(winner).collect();
    let (mut text, mut score) = (String::new(), 1.0f32);
    for run in winners.chunk_by(|a, b| a.0 == b.0).filter(|run| run[0].0 > 0) {
        text += &alphabet[run[0].0];
        score = score.min(run.iter().map(|(_, it)| *it).fold(0.0, f32::max));
    }
    (text.trim().into(), score)
}
