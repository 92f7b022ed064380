//! Clips through FFmpeg, one frame at a time.

use std::{path::Path, sync::Once};

use ffmpeg_next::{
    self as ffmpeg, Dictionary, Packet, Rational, Stream,
    codec::{self, packet::side_data, threading},
    format::{context::Input, stream::Disposition},
    frame::Video,
    media,
};
use image::metadata::Orientation;

use super::{Decoder, Picture, broken, container, picture::PixelLayout, scaler::Scaler};
use crate::domain::{Clip, Error, Format, Kind, Probe, Result, Size};

/// FFmpeg's own guess for a stream that states no rate.
const USUAL_FPS: f64 = 25.0;
/// Each thread holds frames of its own, so more would cost memory for little gain.
const MOST_THREADS: usize = 4;
const CODECS: [codec::Id; 13] = {
    use codec::Id::*;
    [
        H264, HEVC, MJPEG, MPEG4, VP8, VP9, AV1, MPEG1VIDEO, MPEG2VIDEO, MSMPEG4V3, FLV1, FFV1,
        RAWVIDEO,
    ]
};

/// An open clip.
pub struct Frames {
    input: Input,
    stream: usize,
    decoder: ffmpeg::decoder::Video,
    layout: PixelLayout,
    frame: Video,
    scaler: Scaler,
    decoded: u32,
}

impl Decoder {
    pub fn frames(&self, path: &Path, format: Format, threads: usize) -> Result<Frames> {
        silence_ffmpeg();
        // With these alone, a playlist in an upload cannot make FFmpeg read anything else.
        let mut options = Dictionary::new();
        options.set("protocol_whitelist", "file");
        options.set("format_whitelist", "mov,matroska,h264,hevc,mjpeg,avi,flv,mpegts,mpeg");
        let input = open_as(&std::path::absolute(path)?, format, options)?;

        let is_video = |it: &Stream| {
            it.parameters().medium() == media::Type::Video
                && !it.disposition().contains(Disposition::ATTACHED_PIC)
        };
        let no_video =
            || Kind::Unsupported.because("the file is audio only: it has no video track");
        let stream = input.streams().find(is_video).ok_or_else(no_video)?;
        let id = stream.parameters().id();
        let unsupported = || {
            Kind::Unsupported.because(format!("the clip's codec, {}, is not supported", id.name()))
        };
        let codec =
            ffmpeg::decoder::find(id).filter(|_| CODECS.contains(&id)).ok_or_else(unsupported)?;

        let mut context = codec::Context::from_parameters(stream.parameters()).map_err(damaged)?;
        context.set_threading(threading::Config {
            kind: threading::Type::Frame,
            count: threads.min(MOST_THREADS),
            ..Default::default()
        });
        let decoder =
            context.decoder().open_as(codec).and_then(|it| it.video()).map_err(damaged)?;
        let size = Size::new(decoder.width(), decoder.height());
        if size.pixels() == 0 {
            return Err(broken("clip", "it has no frame that can be decoded"));
        }
        self.admit(size)?;
        let pixel_shape = pixel_shape(&stream).unwrap_or(decoder.aspect_ratio().into());
        let layout = PixelLayout { size, orientation: orientation(&stream), pixel_shape };
        let stream = stream.index();
        Ok(Frames {
            input,
            stream,
            decoder,
            layout,
            frame: Video::empty(),
            scaler: Scaler::default(),
            decoded: 0,
        })
    }

    /// Reads through the whole file, since headers often lack the frame count or get it wrong.
    pub fn probe_clip(&self, path: &Path, format: Format) -> Result<Probe> {
        if container::is_truncated(path, format)? {
            return Err(broken("clip", "the file is shorter than its own header says"));
        }
        let mut frames = self.frames(path, format, 1)?;
        let (mut count, mut span) = (0, None::<(i64, i64)>);
        // These are cut anywhere, and the decoder gives nothing for what precedes a key frame.
        let mut has_begun = !matches!(format, Format::Ts | Format::Mpg | Format::Flv | Format::Avi)
            || !self.frames(path, format, 1)?.has_key_frame();
        let mut has_clock = !matches!(format, Format::H264 | Format::H265 | Format::Mjpeg);
        while let Some(packet) = frames.next_shown_packet() {
            has_begun |= packet.is_key();
            if !has_begun {
                continue;
            }
            count += 1;
            // These give only some of their frames a time.
            has_clock &= packet.pts().is_some() || !matches!(format, Format::Mpg | Format::Avi);
            if let Some(pts) = packet.pts() {
                span =
                    Some(span.map_or((pts, pts), |(first, last)| (first.min(pts), last.max(pts))));
            }
        }
        let fps = frames.fps(count, span.filter(|_| has_clock));
        if self.frames(path, format, 1)?.advance().is_none() {
            return Err(broken("clip", "it has no frame that can be decoded"));
        }
        let clip = Clip { fps, num_frames: count, duration: f64::from(count) / fps };
        Ok(Probe { format, dimensions: frames.layout.upright(), clip: Some(clip) })
    }

    /// When each frame is shown, in seconds from the first. Empty if the file does not say.
    pub fn frame_times(&self, path: &Path, format: Format) -> Result<Vec<f64>> {
        let mut frames = self.frames(path, format, 1)?;
        let unit = frames.input.stream(frames.stream).map_or(0.0, |it| f64::from(it.time_base()));
        let packets = std::iter::from_fn(|| frames.next_shown_packet());
        let stamps: Option<Vec<i64>> = packets.map(|packet| packet.pts()).collect();
        let mut stamps = stamps.unwrap_or_default();
        stamps.sort_unstable();
        Ok(stamps.iter().map(|stamp| (*stamp as f64 - stamps[0] as f64) * unit).collect())
    }

    /// Decodes from the last key frame before `number`, where timestamps allow it.
    pub(super) fn frame(
        &self,
        path: &Path,
        format: Format,
        number: u32,
        bounds: Option<Size>,
    ) -> Result<Picture> {
        let mut frames = self.frames(path, format, 1)?;
        let start = match format {
            Format::Mp4 | Format::Mov | Format::Mkv => {
                self.frames(path, format, 1)?.key_frame_before(number)
            }
            _ => None,
        };
        if let Some((key_frame, _)) = start {
            while let Some(packet) = frames.next_packet() {
                if packet.pts() == Some(key_frame) {
                    frames.decoder.send_packet(&packet).map_err(damaged)?;
                    break;
                }
            }
        }
        while let Some(decoded) = frames.advance() {
            if start.map_or(decoded == number, |(_, wanted)| frames.frame.pts() >= Some(wanted)) {
                return frames.picture(bounds);
            }
        }
        Err(Kind::NotFound.because(format!("frame {number} of the clip cannot be decoded")))
    }
}

impl Frames {
    /// Decodes the next frame, and returns its number.
    pub fn advance(&mut self) -> Option<u32> {
        let mut drained = false;
        loop {
            match self.decoder.receive_frame(&mut self.frame) {
                Ok(()) => {
                    self.decoded += 1;
                    return Some(self.decoded - 1);
                }
                Err(ffmpeg::Error::Eof) => return None,
                Err(_) if drained => return None,
                Err(_) => {}
            }
            // A damaged packet costs its own frame, not the rest of the clip.
            match self.next_packet() {
                Some(packet) => drop(self.decoder.send_packet(&packet)),
                None => drained = self.decoder.send_eof().is_err(),
            }
        }
    }

    /// The frame that [`Self::advance`] last decoded. Frames that are not asked for cost no conversion.
    pub fn picture(&mut self, bounds: Option<Size>) -> Result<Picture> {
        Ok(self.layout.turn(self.scaler.run(&self.frame, self.layout.shrunk(bounds))?))
    }

    fn next_packet(&mut self) -> Option<Packet> {
        self.input
            .packets()
            .find(|(stream, _)| stream.index() == self.stream)
            .map(|(_, packet)| packet)
    }

    /// Skips packets that an edit list needs decoded but not shown.
    fn next_shown_packet(&mut self) -> Option<Packet> {
        #[expect(unsafe_code, reason = "ffmpeg-next hides the discard flag")]
        // SAFETY: the pointer comes from a live packet.
        let hidden = |packet: &Packet| unsafe { (*codec::packet::Ref::as_ptr(packet)).flags } & ffmpeg::ffi::AV_PKT_FLAG_DISCARD != 0;
        std::iter::from_fn(|| self.next_packet()).find(|packet| !hidden(packet))
    }

    fn has_key_frame(mut self) -> bool {
        std::iter::from_fn(|| self.next_packet()).any(|packet| packet.is_key())
    }

    /// The timestamps of the key frame to start from and of frame `number`.
    fn key_frame_before(mut self, number: u32) -> Option<(i64, i64)> {
        let mut shown = Vec::new();
        while let Some(packet) = self.next_shown_packet() {
            shown.push((packet.pts()?, packet.is_key()));
        }
        shown.sort_unstable();
        let up_to = shown.get(..=number as usize).unwrap_or_default();
        Some((up_to.iter().rfind(|(_, key)| *key)?.0, up_to.last()?.0))
    }

    /// The stated rate, unless the timestamps of `count` frames over `span` belie it.
    fn fps(&self, count: u32, span: Option<(i64, i64)>) -> f64 {
        let Some(stream) = self.input.stream(self.stream) else { return USUAL_FPS };
        let plausible = |fps: &f64| *fps > 0.0 && *fps <= 10_000.0;
        let rate = |rate: Rational| Some(f64::from(rate)).filter(plausible);
        let stated = self
            .decoder
            .frame_rate()
            .filter(|_| span.is_none())
            .and_then(rate)
            .or(rate(stream.avg_frame_rate()));
        let seconds =
            span.map(|(first, last)| (last as f64 - first as f64) * f64::from(stream.time_base()));
        let measured = seconds.map(|seconds| f64::from(count - 1) / seconds).filter(plausible);
        let agreeing =
            stated.filter(|stated| measured.is_none_or(|it| (it / stated - 1.0).abs() < 0.02));
        agreeing.or(measured).unwrap_or(USUAL_FPS)
    }
}

/// Its log would bypass ours, and name no request or camera.
pub(super) fn silence_ffmpeg() {
    static START: Once = Once::new();
    START.call_once(|| ffmpeg::log::set_level(ffmpeg::log::Level::Quiet));
}

/// FFmpeg's own probe cannot tell a short stream of JPEGs from one picture, so it is told.
#[expect(unsafe_code, reason = "ffmpeg-next cannot look a demuxer up by name")]
fn open_as(path: &Path, format: Format, options: Dictionary) -> Result<Input> {
    let name = match format {
        Format::Mkv => c"matroska",
        Format::H264 => c"h264",
        Format::H265 => c"hevc",
        Format::Mjpeg => c"mjpeg",
        Format::Avi => c"avi",
        Format::Flv => c"flv",
        Format::Ts => c"mpegts",
        Format::Mpg => c"mpeg",
        _ => c"mov",
    };
    // SAFETY: the name ends in a zero; the result is null or a static table of the library.
    let demuxer = unsafe {
        let found = ffmpeg::ffi::av_find_input_format(name.as_ptr());
        (!found.is_null()).then(|| ffmpeg::format::Input::wrap(found as *mut _))
    };
    let demuxer =
        demuxer.ok_or_else(|| Error::internal(format!("this FFmpeg cannot read {format:?}")))?;
    Ok(ffmpeg::format::open_with(path, &ffmpeg::Format::Input(demuxer), options)
        .map_err(damaged)?
        .input())
}

/// What the container says, which players prefer to what the video itself does.
#[expect(unsafe_code, reason = "ffmpeg-next hides a stream's aspect ratio")]
fn pixel_shape(stream: &Stream) -> Option<f64> {
    // SAFETY: the pointer comes from a live stream.
    let ratio = unsafe { (*stream.as_ptr()).sample_aspect_ratio };
    (ratio.num > 0 && ratio.den > 0).then(|| Rational::from(ratio).into())
}

fn orientation(stream: &Stream) -> Orientation {
    let matrix = stream.side_data().find(|it| it.kind() == side_data::Type::DisplayMatrix);
    let signs = matrix.and_then(|matrix| {
        let cells = matrix.data().as_chunks().0;
        let sign = |cell: usize| Some((i32::from_ne_bytes(*cells.get(cell)?) / (1 << 15)).signum());
        Some([sign(0)?, sign(1)?, sign(3)?, sign(4)?])
    });
    match signs {
        Some([0, 1, -1, 0]) => Orientation::Rotate90,
        Some([-1, 0, 0, -1]) => Orientation::Rotate180,
        Some([0, -1, 1, 0]) => Orientation::Rotate270,
        Some([-1, 0, 0, 1]) => Orientation::FlipHorizontal,
        Some([1, 0, 0, -1]) => Orientation::FlipVertical,
        Some([0, 1, 1, 0]) => Orientation::Rotate90FlipH,
        Some([0, -1, -1, 0]) => Orientation::Rotate270FlipH,
        _ => Orientation::NoTransforms,
    }
}

fn damaged(error: ffmpeg::Error) -> Error {
    broken("clip", error)
}
