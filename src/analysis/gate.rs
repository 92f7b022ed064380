//! Change gating: a frame that hardly differs from its source's last analysed one reuses that
//! one's findings.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use image::RgbImage;
use parking_lot::Mutex;

use crate::{
    domain::{Result, Size},
    infer::{Corners, Finding, WHOLE},
};

/// Cells this small still show a hand entering the scene, and average a sensor's noise away.
const GRID: usize = 32;
const MOST_SOURCES: usize = 256;

/// One camera, or one clip.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source(u64);

impl Source {
    pub fn of(identity: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// The mean colour of each cell of a grid over a picture.
#[derive(Clone)]
pub struct Signature {
    size: (u32, u32),
    cells: Vec<u8>,
}

impl Signature {
    pub fn of(pixels: &RgbImage) -> Self {
        let (width, height) = (pixels.width() as usize, pixels.height() as usize);
        let mut sums = vec![([0u64; 3], 0u64); GRID * GRID];
        for (y, row) in pixels.as_chunks::<3>().0.chunks_exact(width).enumerate() {
            for (x, (sum, count)) in sums[y * GRID / height * GRID..][..GRID].iter_mut().enumerate()
            {
                for pixel in &row[x * width / GRID..(x + 1) * width / GRID] {
                    sum[0] += u64::from(pixel[0]);
                    sum[1] += u64::from(pixel[1]);
                    sum[2] += u64::from(pixel[2]);
                    *count += 1;
                }
            }
        }
        let cells = sums.iter().flat_map(|(sum, count)| sum.map(|it| (it / count.max(&1)) as u8));
        Self { size: pixels.dimensions(), cells: cells.collect() }
    }

    /// `bounds`, or larger ones if a picture within them would have too few pixels for the grid.
    pub fn enough(bounds: Size) -> Size {
        Size::square(bounds.width.max(8 * GRID as u32))
    }

    /// How many cells differ by `threshold` levels or more.
    pub fn cells_unlike(&self, other: &Self, threshold: u8) -> usize {
        let pairs = self.cells.chunks(3).zip(other.cells.chunks(3));
        pairs.filter(|(a, b)| a.iter().zip(*b).any(|(a, b)| a.abs_diff(*b) >= threshold)).count()
    }

    /// Whether no cell that touches `area` differs by `threshold` levels or more.
    pub fn is_like_within(&self, other: &Self, [x0, y0, x1, y1]: Corners, threshold: u8) -> bool {
        let cells = |from: f32, to: f32| {
            (from * GRID as f32) as usize..GRID.min((to * GRID as f32).ceil() as usize)
        };
        let mut values = cells(y0, y1)
            .flat_map(|y| cells(x0, x1).map(move |x| y * GRID + x))
            .flat_map(|cell| cell * 3..cell * 3 + 3);
        self.size == other.size
            && values.all(|at| self.cells[at].abs_diff(other.cells[at]) < threshold)
    }
}

#[derive(Default)]
pub struct Gate(Mutex<HashMap<Source, (Signature, Vec<Finding>)>>);

impl Gate {
    /// The findings, and whether they were reused. A reused frame is never the one compared with,
    /// so a slow drift adds up until it counts.
    pub fn pass(
        &self,
        source: Source,
        pixels: &RgbImage,
        threshold: u8,
        analyse: impl FnOnce() -> Result<Vec<Finding>>,
    ) -> Result<(Vec<Finding>, bool)> {
        if threshold == 0 {
            return Ok((analyse()?, false));
        }
        let signature = Signature::of(pixels);
        if let Some((_, findings)) = self
            .0
            .lock()
            .get(&source)
            .filter(|(last, _)| last.is_like_within(&signature, WHOLE, threshold))
        {
            return Ok((findings.clone(), true));
        }
        let findings = analyse()?;
        let mut known = self.0.lock();
        if known.len() >= MOST_SOURCES {
            known.clear();
        }
        known.insert(source, (signature, findings.clone()));
        Ok((findings, false))
    }
}
