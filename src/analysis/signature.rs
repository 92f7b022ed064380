//! How a picture looks from afar, to tell whether another one repeats it.

use image::RgbImage;

use crate::infer::Corners;

/// Cells this small still show a hand entering the scene, and average a sensor's noise away.
const GRID: usize = 32;

/// The mean colour of each cell of a grid over a picture.
#[derive(Clone, Default)]
pub struct Signature {
    size: (u32, u32),
    cells: Vec<u8>,
}

impl Signature {
    /// A picture's longer side needs this many pixels for every cell to get some.
    pub const LEAST_SIDE: u32 = 2 * GRID as u32;
    /// With this many, a thing in one cell hardly shows in the next.
    pub const BEST_SIDE: u32 = 8 * GRID as u32;

    pub fn of(pixels: &RgbImage) -> Self {
        let (width, height) = (pixels.width() as usize, pixels.height() as usize);
        let mut rows = pixels.chunks_exact(width * 3);
        let mut cells = Vec::with_capacity(GRID * GRID * 3);
        for y in 0..GRID {
            // Down the columns first, which is done for many samples at once.
            let cell_height = ((y + 1) * height).div_ceil(GRID) - (y * height).div_ceil(GRID);
            let mut columns = vec![0; width * 3];
            for row in rows.by_ref().take(cell_height) {
                for (sum, sample) in columns.iter_mut().zip(row) {
                    *sum += u32::from(*sample);
                }
            }
            for x in 0..GRID {
                let cell = &columns.as_chunks::<3>().0[x * width / GRID..(x + 1) * width / GRID];
                let count = (cell.len() * cell_height).max(1) as u64;
                for channel in 0..3 {
                    let sum: u64 = cell.iter().map(|column| u64::from(column[channel])).sum();
                    cells.push((sum / count) as u8);
                }
            }
        }
        Self { size: pixels.dimensions(), cells }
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
