//! How large a picture or a video may be, in pixels and in the memory that decoding it takes.

use bytesize::ByteSize;

use crate::{
    config::Limits,
    domain::{Error, Kind, Result, Size},
};

/// A single row or column of more would cost far more than its pixels.
const LONGEST_SIDE: u32 = 1_000_000;
/// What a picture at the limit may take while it is decoded. Its RGB alone is 3.
const BYTES_PER_PIXEL: f64 = 4.5;
/// A decoder of video holds about this many frames.
const USUAL_FRAMES_HELD: u64 = 8;
/// The pictures of one request may together have this many times the pixels of one.
const PICTURES_PER_REQUEST: u64 = 4;
/// A progressive JPEG at the limit may have this many scans, and a smaller one more. Ten are usual.
const MOST_SCANS: u64 = 16;

#[derive(Clone, Copy)]
pub struct DecodeLimits {
    pub pixels: u64,
    pub bytes: u64,
}

impl DecodeLimits {
    pub fn new(limits: &Limits) -> Self {
        let pixels = (limits.megapixels * 1e6).round();
        Self {
            pixels: pixels as u64,
            bytes: limits.decode_memory.0.max((pixels * BYTES_PER_PIXEL) as u64),
        }
    }

    pub fn at_most(self, pixels: u64) -> Self {
        Self { pixels: self.pixels.min(pixels), ..self }
    }

    /// For frames of the usual eight bits, with colour at half the resolution.
    pub fn for_video(self) -> Self {
        self.at_most(self.bytes / USUAL_FRAMES_HELD / 3 * 2)
    }

    pub fn admit(self, size: Size) -> Result<()> {
        if size.pixels() == 0 {
            return Err(Error::invalid(format!("the picture is {size} pixels, which is none")));
        }
        if size.pixels() > self.pixels {
            return Err(self.too_many_pixels(&format!("the picture is {size} pixels")));
        }
        if size.width.max(size.height) > LONGEST_SIDE {
            let cause =
                format!("the picture is {size} pixels, and a side can be at most {LONGEST_SIDE}");
            return Err(Kind::TooLarge.because(cause));
        }
        Ok(())
    }

    pub fn too_many_pixels(self, what: &str) -> Error {
        let megapixels = self.pixels as f64 / 1e6;
        Kind::TooLarge.because(format!(
            "{what}, over the limit of {megapixels} megapixels (limits.megapixels)"
        ))
    }

    pub fn admit_memory(self, bytes: u64) -> Result<()> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let [needed, most] = [bytes, self.bytes].map(|bytes| ByteSize(bytes).display().si());
        Err(Kind::TooLarge.because(format!(
            "decoding it would take {needed}, over the {most} that one picture may; send it smaller \
             or in a plainer coding, or raise limits.decode_memory"
        )))
    }

    pub fn admit_frames(self, frame_bytes: u64) -> Result<()> {
        self.admit_memory(frame_bytes * USUAL_FRAMES_HELD)
    }

    pub fn admit_scans(self, size: Size, scans: u64) -> Result<()> {
        if size.pixels() * scans > (self.bytes / 4).saturating_mul(MOST_SCANS) {
            let cause = format!(
                "the JPEG has {scans} scans, too many for {size} pixels (limits.megapixels)"
            );
            return Err(Kind::TooLarge.because(cause));
        }
        Ok(())
    }

    pub fn admit_request(self, pixels: u64) -> Result<()> {
        let together = Self { pixels: self.pixels.saturating_mul(PICTURES_PER_REQUEST), ..self };
        if pixels > together.pixels {
            let what =
                format!("the request's pictures have {} megapixels together", pixels / 1_000_000);
            return Err(together.too_many_pixels(&what));
        }
        Ok(())
    }
}
