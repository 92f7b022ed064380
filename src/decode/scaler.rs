//! A decoded frame to RGB at the wanted size, in one pass.

use ffmpeg_next::{
    color::{Range, Space},
    ffi,
    format::Pixel,
    frame::Video,
    software::scaling::{Context, Flags},
};
use image::RgbImage;

use super::{broken, picture::compress, tones};
use crate::domain::{Result, Size};

/// All that a conversion depends on. A stream may change any of it from one frame to the next.
#[derive(Clone, Copy, PartialEq)]
struct Conversion {
    format: Pixel,
    space: Space,
    range: Range,
    from: Size,
    to: Size,
    target: Target,
}

#[derive(Clone, Copy, PartialEq)]
enum Target {
    /// Sixteen-bit grey keeps its bits until it is known how many of them are used.
    Grey,
    /// FFmpeg resizes to a plane for each colour three times as fast as to whole pixels.
    Planes,
    Pixels,
    /// A JPEG halves the colours' resolution again, so they are not interpolated first.
    PixelsForJpeg,
}

#[derive(Default)]
pub struct Scaler(Option<(Conversion, Context, Video)>);

#[expect(unsafe_code, reason = "ffmpeg-next leaves its scaler without `Send`")]
// SAFETY: a scaling context has no tie to a thread, and `&mut self` keeps its use exclusive.
unsafe impl Send for Scaler {}

impl Scaler {
    pub fn run(&mut self, frame: &Video, to: Size) -> Result<RgbImage> {
        if matches!(frame.format(), Pixel::GRAY16LE | Pixel::GRAY16BE) {
            let grey = self.convert(frame, to, Target::Grey)?;
            let mut samples = Vec::new();
            for row in rows(grey, 0) {
                let (pairs, _) = row[..to.width as usize * 2].as_chunks();
                samples.extend(pairs.iter().map(|pair| u16::from_le_bytes(*pair)));
            }
            return Ok(tones::show(&samples, to, 1));
        }
        let mut pixels = RgbImage::new(to.width, to.height);
        if pixels.dimensions() == (frame.width(), frame.height()) {
            let rgb = self.convert(frame, to, Target::Pixels)?;
            for (target, row) in pixels.chunks_exact_mut(to.width as usize * 3).zip(rows(rgb, 0)) {
                target.copy_from_slice(&row[..target.len()]);
            }
            return Ok(pixels);
        }
        let planes = self.convert(frame, to, Target::Planes)?;
        let targets = pixels.as_chunks_mut().0.chunks_exact_mut(to.width as usize);
        let sources = rows(planes, 2).zip(rows(planes, 0)).zip(rows(planes, 1));
        for (target, ((red, green), blue)) in targets.zip(sources) {
            for (x, pixel) in target.iter_mut().enumerate() {
                *pixel = [red[x], green[x], blue[x]];
            }
        }
        Ok(pixels)
    }

    /// With the frame's own pixels. Video has eight to twelve bits, which need no choice of tones.
    pub fn jpeg_of(&mut self, frame: &Video) -> Result<Vec<u8>> {
        let size = Size::new(frame.width(), frame.height());
        let rgb = self.convert(frame, size, Target::PixelsForJpeg)?;
        compress(rgb.data(0), size, rgb.stride(0))
    }

    fn convert(&mut self, frame: &Video, to: Size, target: Target) -> Result<&Video> {
        let from = Size::new(frame.width(), frame.height());
        let wanted = Conversion {
            format: frame.format(),
            space: frame.color_space(),
            range: frame.color_range(),
            from,
            to,
            target,
        };
        let (_, context, converted) = match self.0.take().filter(|(current, ..)| *current == wanted)
        {
            Some(current) => self.0.insert(current),
            None => self.0.insert((wanted, wanted.context()?, Video::empty())),
        };
        context.run(frame, converted).map_err(|error| broken("clip", error))?;
        Ok(converted)
    }
}

/// Each may be longer than the frame is wide.
fn rows(frame: &Video, plane: usize) -> impl Iterator<Item = &[u8]> {
    frame.data(plane).chunks(frame.stride(plane)).take(frame.height() as usize)
}

impl Conversion {
    #[expect(unsafe_code, reason = "ffmpeg-next has no way to set the colour matrix and range")]
    fn context(self) -> Result<Context> {
        let Self { format, from, to, target, .. } = self;
        let mut flags = Flags::BILINEAR;
        flags.set(Flags::FULL_CHR_H_INT, target != Target::PixelsForJpeg);
        let target_format = match target {
            Target::Grey => Pixel::GRAY16LE,
            Target::Planes => Pixel::GBRP,
            Target::Pixels | Target::PixelsForJpeg => Pixel::RGB24,
        };
        let mut context = Context::get(
            format,
            from.width,
            from.height,
            target_format,
            to.width,
            to.height,
            flags,
        )
        .map_err(|error| broken("clip", error))?;
        if target == Target::Grey {
            return Ok(context);
        }
        // Grey has all its shades unless it says otherwise, and colour the opposite.
        let is_grey = format.descriptor().is_some_and(|it| it.nb_components() < 3);
        let full_range = self.range == Range::JPEG
            || is_grey && self.range != Range::MPEG
            || matches!(
                format,
                Pixel::YUVJ411P
                    | Pixel::YUVJ420P
                    | Pixel::YUVJ422P
                    | Pixel::YUVJ440P
                    | Pixel::YUVJ444P
            );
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
