//! Bytes to upright RGB pixels. Media is known by its bytes, never by its name.

mod blocks;
mod bmp;
mod budget;
mod clip;
mod complaints;
mod container;
mod damage;
mod demux;
mod jpeg;
mod limits;
mod live;
mod markers;
mod opening;
mod packets;
mod picture;
mod picture_fields;
mod png;
mod raster;
mod scaler;
mod sniff;
mod stamps;
mod survey;
mod tiff;
mod tones;
mod units;
mod unpainted;
mod video;
mod webp;
pub mod wrapped;

use std::{
    fs::File,
    io::{Read, Seek},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use self::{
    budget::{Budget, Lease},
    limits::DecodeLimits,
};
pub use self::{
    clip::Frames,
    demux::{LastGap, demux},
    jpeg::plain_jpeg,
    live::{Feed, Frame, Splitter},
    picture::Picture,
    picture_fields::picture_name,
    scaler::Scaler,
    sniff::{
        SNIFF_BYTES, foreign_format, is_all_text, is_text, is_unfinished, not_media, not_supported,
        sniff,
    },
    units::{CodedFrame, Coding, Framer, Loss, START_CODE},
};
use crate::{
    config::Limits,
    domain::{Error, Format, Kind, Result, Size},
};

#[derive(Clone)]
pub struct Decoder {
    limits: DecodeLimits,
    budget: Arc<Budget>,
    /// For stored frames. Fresh memory for a whole frame costs as much as converting it.
    spare_scaler: Arc<Mutex<Scaler>>,
}

pub enum Opened<T = Picture> {
    Picture(Format, T),
    /// Not read yet: [`Decoder::probe_clip`] does that.
    Clip(Format),
}

impl<T> Opened<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Opened<U> {
        match self {
            Self::Picture(format, picture) => Opened::Picture(format, change(picture)),
            Self::Clip(format) => Opened::Clip(format),
        }
    }

    pub fn picture(self) -> Result<(Format, T)> {
        match self {
            Self::Picture(format, picture) => Ok((format, picture)),
            Self::Clip(_) => Err(Kind::Unsupported.because("it is a clip, not a picture")),
        }
    }
}

impl Decoder {
    pub fn new(limits: &Limits) -> Self {
        Self {
            limits: DecodeLimits::new(limits),
            budget: Arc::new(Budget::new(limits.decode_memory.0)),
            spare_scaler: Arc::default(),
        }
    }

    /// The same decoder, which refuses a picture of more pixels than this before decoding any.
    pub fn limited_to(&self, pixels: u64) -> Self {
        Self { limits: self.limits.at_most(pixels), ..self.clone() }
    }

    /// Decodes a picture, shrunk to fit `bounds` if there are any, or finds the file to be a clip.
    pub fn open(&self, path: &Path, bounds: Option<Size>) -> Result<Opened> {
        self.read(File::open(path)?, bounds)
    }

    fn read(&self, file: impl Read + Seek, bounds: Option<Size>) -> Result<Opened> {
        // The libraries panic on some kinds of damage.
        catch_unwind(AssertUnwindSafe(|| self.read_by_format(file, bounds)))
            .unwrap_or_else(|_| Err(broken("picture", "its decoder could make no sense of it")))
    }

    fn read_by_format(&self, mut file: impl Read + Seek, bounds: Option<Size>) -> Result<Opened> {
        let mut head = Vec::new();
        file.by_ref().take(SNIFF_BYTES as u64).read_to_end(&mut head)?;
        file.rewind()?;
        let format = sniff(&head).ok_or_else(|| not_media(&head))?;
        let streamed = match format {
            Format::Jpeg => return self.jpeg(file, bounds),
            format if format.is_clip() => return Ok(Opened::Clip(format)),
            Format::Tiff => return Ok(Opened::Picture(format, self.tiff(file, bounds)?)),
            Format::Bmp => self.plain_bmp(&mut file, bounds)?,
            Format::Png => self.plain_png(&mut file, bounds)?,
            Format::Webp => self.plain_webp(&mut file, bounds)?,
            _ => None,
        };
        if let Some(picture) = streamed {
            return Ok(Opened::Picture(format, picture));
        }
        file.rewind()?;
        Ok(Opened::Picture(format, self.raster(file, format, bounds)?))
    }

    /// A picture, or one frame of a clip.
    pub fn still(&self, path: &Path, frame: u32, bounds: Option<Size>) -> Result<Picture> {
        match self.open(path, bounds)? {
            Opened::Picture(_, picture) => Ok(picture),
            Opened::Clip(format) => self.frame(path, format, frame, bounds),
        }
    }

    /// Refuses the pictures of one request, by their headers, if together they are far over the limit
    /// for one.
    pub fn admit_together(&self, paths: &[PathBuf]) -> Result<()> {
        let sizes = paths.iter().filter_map(|path| stated_size(path));
        self.limits.admit_request(sizes.fold(0, |sum, size| size.pixels().saturating_add(sum)))
    }

    fn admit(&self, size: Size) -> Result<()> {
        self.limits.admit(size)
    }

    /// Waits until `bytes` of memory may be used, or refuses a picture that needs too much.
    fn lease(&self, bytes: u64) -> Result<Lease> {
        self.limits.admit_memory(bytes)?;
        Ok(self.budget.lease(bytes))
    }
}

/// `None` for a clip, and for what will not decode.
fn stated_size(path: &Path) -> Option<Size> {
    let (mut file, mut head) = (File::open(path).ok()?, Vec::new());
    file.by_ref().take(SNIFF_BYTES as u64).read_to_end(&mut head).ok()?;
    file.rewind().ok()?;
    let reading = || match sniff(&head)? {
        Format::Jpeg => jpeg::stated_size(file),
        Format::Tiff => tiff::stated_size(file),
        format if format.is_clip() => None,
        format => raster::stated_size(file, format),
    };
    catch_unwind(AssertUnwindSafe(reading)).ok()?
}

fn broken(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the {what} is damaged or truncated: {cause}"))
}
