//! A decoded frame to RGB at the wanted size, in one pass.

use ffmpeg_next::{
    color::{Range, Space},
    ffi,
    format::Pixel,
    frame::Video,
    software::scaling::{Context, Flags},
};
use image::RgbImage;

use super::{broken, tones};
use crate::domain::{Error, Result, Size};

/// All that a conversion depends on. A stream may change any of it from one frame to the next.
#[derive(Clone, Copy, PartialEq)]
struct Conversion {
    format: Pixel,
    space: Space,
    range: Range,
    from: Size,
    to: Size,
    is_for_jpeg: bool,
}

#[derive(Default)]
pub struct Scaler(Option<(Conversion, Context, Video)>);

#[expect(unsafe_code, reason = "ffmpeg-next leaves its scaler without `Send`")]
// SAFETY: a scaling context has no tie to a thread, and `&mut self` keeps its use exclusive.
unsafe impl Send for Scaler {}

impl Scaler {
    pub fn run(&mut self, frame: &Video, to: Size) -> Result<RgbImage> {
        self.convert(frame, to, false)
    }

    /// A JPEG halves the colours' resolution again, so they are not interpolated first. That lets
    /// FFmpeg take a much faster way.
    pub fn whole_for_jpeg(frame: &Video) -> Result<RgbImage> {
        Self::default().convert(frame, Size::new(frame.width(), frame.height()), true)
    }

    fn convert(&mut self, frame: &Video, to: Size, is_for_jpeg: bool) -> Result<RgbImage> {
        let from = Size::new(frame.width(), frame.height());
        let wanted = Conversion {
            format: frame.format(),
            space: frame.color_space(),
            range: frame.color_range(),
            from,
            to,
            is_for_jpeg,
        };
        let (_, context, rgb) = match self.0.take().filter(|(current, ..)| *current == wanted) {
            Some(current) => self.0.insert(current),
            None => self.0.insert((wanted, wanted.context()?, Video::empty())),
        };
        context.run(frame, rgb).map_err(|error| broken("clip", error))?;
        let rows = rgb.data(0).chunks(rgb.stride(0)).take(to.height as usize);
        if wanted.target() == Pixel::GRAY16LE {
            let mut samples = Vec::new();
            for row in rows {
                let (pairs, _) = row[..to.width as usize * 2].as_chunks();
                samples.extend(pairs.iter().map(|pair| u16::from_le_bytes(*pair)));
            }
            return Ok(tones::show(&samples, to, 1));
        }
        let pixels = rows.map(|row| &row[..to.width as usize * 3]).collect::<Vec<_>>().concat();
        RgbImage::from_raw(to.width, to.height, pixels)
            .ok_or_else(|| Error::internal("a frame is short of rows"))
    }
}

impl Conversion {
    /// Sixteen-bit grey keeps its bits until it is known how many of them are used.
    fn target(self) -> Pixel {
        match self.format {
            Pixel::GRAY16LE | Pixel::GRAY16BE => Pixel::GRAY16LE,
            _ => Pixel::RGB24,
        }
    }

    #[expect(unsafe_code, reason = "ffmpeg-next has no way to set the colour matrix and range")]
    fn context(self) -> Result<Context> {
        let Self { format, from, to, .. } = self;
        let mut flags = Flags::BILINEAR;
        flags.set(Flags::FULL_CHR_H_INT, !self.is_for_jpeg);
        let mut context = Context::get(
            format,
            from.width,
            from.height,
            self.target(),
            to.width,
            to.height,
            flags,
        )
        .map_err(|error| broken("clip", error))?;
        if self.target() != Pixel::RGB24 {
            return Ok(context);
        }
        let full_range = self.range == Range::JPEG
            || matches!(format, Pixel::YUVJ420P | Pixel::YUVJ422P | Pixel::YUVJ444P);
        let matrix = match self.space {
            Space::BT709 => ffi::SWS_CS_ITU709,
            Space::BT2020NCL | Space::BT2020CL => ffi::SWS_CS_BT2020,
            _ => ffi::SWS_CS_DEFAULT,
        };
        const UNCHANGED: i32 = 1 << 16;
        // SAFETY: the context is live, and the coefficients are a static table of the library.
        unsafe {
            let table = ffi::sws_getCoefficients(matrix);
            ffi::sws_setColorspaceDetails(
                context.as_mut_ptr(),
                table,
                full_range.into(),
                table,
                1,
                0,
                UNCHANGED,
                UNCHANGED,
            );
        }
        Ok(context)
    }
}
