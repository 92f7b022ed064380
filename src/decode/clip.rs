//! Clips through FFmpeg, one frame at a time.

use std::path::Path;

use ffmpeg_next::{
    self as ffmpeg, Packet, Rational, Stream,
    codec::{self, packet::side_data, threading},
    format::stream::Disposition,
    frame::Video,
    media,
};
use image::metadata::Orientation;

use super::{
    Decoder, Picture, broken, complaints,
    container::{self, Ending},
    damage::Damage,
    jpeg::is_whole_jpeg,
    opening,
    packets::{ChunkCount, PacketReader},
    picture::PixelLayout,
    scaler::Scaler,
    stamps,
    survey::admit_every_frame,
    video::VideoDecoder,
};
use crate::domain::{Clip, Error, Format, Kind, Probe, Result, Size};

/// FFmpeg's own guess for a stream that states no rate.
const USUAL_FPS: f64 = 25.0;
/// Each thread holds frames of its own, so more would cost memory for little gain.
const MOST_THREADS: usize = 4;

/// An open clip.
pub struct Frames {
    reader: PacketReader,
    stream: usize,
    decoder: VideoDecoder,
    /// What the video itself says, where it has no clock.
    coded_rate: Option<Rational>,
    layout: PixelLayout,
    frame: Video,
    scaler: Scaler,
    decoded: u32,
    packets_sent: i64,
    /// The timestamp of the key frame that the clip begins with, if it begins with one.
    first_key: Option<i64>,
    checks_jpegs: bool,
    chunks: Option<ChunkCount>,
    is_cut_short: bool,
    damage: Option<Damage>,
}

impl Decoder {
    /// With more than one thread, most damage goes unnoticed.
    pub fn frames(&self, path: &Path, format: Format, threads: usize) -> Result<Frames> {
        let mut frames = self.open_clip(path, format, threads)?;
        // These are cut anywhere, and what precedes a key frame is no part of the clip.
        if !matches!(format, Format::Mp4 | Format::Mov | Format::Mkv | Format::Mjpeg) {
            let skipped = self.open_clip(path, format, 1)?.packets().position(|it| it.is_key());
            frames.packets().take(skipped.unwrap_or(0)).for_each(drop);
        }
        Ok(frames)
    }

    /// Slower than [`Self::frames`], and notices all the damage that can be noticed.
    pub fn checked_frames(&self, path: &Path, format: Format) -> Result<Frames> {
        let frames = self.frames(path, format, 1)?;
        let stream = frames.reader.input.stream(frames.stream);
        let checks_jpegs = stream.is_some_and(|it| it.parameters().id() == codec::Id::MJPEG);
        Ok(Frames { checks_jpegs, ..frames })
    }

    fn open_clip(&self, path: &Path, format: Format, threads: usize) -> Result<Frames> {
        let ending = container::ending(path, format)?;
        let (input, on_opening) =
            complaints::during(|| opening::open(path, format, ending).and_then(opening::study));
        let input = input?;

        let is_video = |it: &Stream| {
            it.parameters().medium() == media::Type::Video
                && !it.disposition().contains(Disposition::ATTACHED_PIC)
        };
        let no_video =
            || Kind::Unsupported.because("the file is audio only: it has no video track");
        let stream = input.streams().find(is_video).ok_or_else(no_video)?;
        let id = stream.parameters().id();
        let unsupported = || {
            let cause = format!("the clip's codec, {}, is not supported", id.name());
            Kind::Unsupported.because(opening::flv_advice(&input, id).unwrap_or(cause))
        };
        let codec = ffmpeg::decoder::find(id)
            .filter(|_| opening::CODECS.contains(&id))
            .ok_or_else(unsupported)?;

        let mut context = codec::Context::from_parameters(stream.parameters()).map_err(damaged)?;
        let (size, limits) = (stated_size(&stream), self.limits.for_video());
        if size.pixels() == 0 {
            return Err(broken("clip", "it has no frame that can be decoded"));
        }
        limits.admit(size)?;
        let affordable = (limits.pixels / size.pixels()) as usize;
        context.set_threading(threading::Config {
            kind: threading::Type::Frame,
            count: threads.min(MOST_THREADS).min(affordable),
            ..Default::default()
        });
        let decoder = VideoDecoder::open(context, codec, limits).map_err(damaged)?;
        let pixel_shape = pixel_shape(&stream).unwrap_or(decoder.settings().aspect_ratio().into());
        let layout = PixelLayout { size, orientation: orientation(&stream), pixel_shape };
        self.admit(layout.shrunk(None))?;
        let chunks = (format == Format::Avi).then(|| ChunkCount::new(stream.frames()));
        let stream = stream.index();
        // The others have only their index read on opening, or are read again from the start.
        let keeps_first_packets = matches!(format, Format::Mkv | Format::Flv | Format::Avi);
        Ok(Frames {
            reader: PacketReader::new(input, keeps_first_packets && on_opening.of_container),
            stream,
            coded_rate: decoder.settings().frame_rate(),
            decoder,
            layout,
            frame: Video::empty(),
            scaler: Scaler::default(),
            decoded: 0,
            packets_sent: 0,
            first_key: None,
            checks_jpegs: false,
            chunks,
            is_cut_short: ending != Ending::Whole,
            damage: None,
        })
    }

    /// Refuses a clip that is truncated, or has any frame over the limits. It decodes nothing.
    pub fn admit_clip(&self, path: &Path, format: Format) -> Result<()> {
        match container::ending(path, format)? {
            Ending::Truncated => {
                Err(broken("clip", "the file is shorter than its own header says"))
            }
            ending => admit_every_frame(opening::open(path, format, ending)?, self.limits),
        }
    }

    /// Reads through the whole file, since headers often lack the frame count or get it wrong.
    pub fn probe_clip(&self, path: &Path, format: Format) -> Result<Probe> {
        self.admit_clip(path, format)?;
        let mut frames = self.frames(path, format, 1)?;
        let (times, fps) = frames.times_and_rate(format)?;
        let milliseconds = (times.last().unwrap_or(&0.0) + 1.0 / fps) * 1000.0;
        let clip =
            Clip { fps, num_frames: times.len() as u32, duration: milliseconds.round() / 1000.0 };
        Ok(Probe { format, dimensions: frames.layout.upright(), clip: Some(clip) })
    }

    /// When each frame is shown, in seconds from the first. They are evenly spaced if the file does
    /// not say.
    pub fn frame_times(&self, path: &Path, format: Format) -> Result<Vec<f64>> {
        Ok(self.frames(path, format, 1)?.times_and_rate(format)?.0)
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
            let packet = frames.packets().find(|packet| packet.pts() == Some(key_frame));
            packet.into_iter().for_each(|packet| frames.send(packet));
        }
        while let Some(decoded) = frames.advance()? {
            if start.map_or(decoded == number, |(_, wanted)| frames.frame.pts() >= Some(wanted)) {
                return frames.picture(bounds);
            }
        }
        Err(Kind::NotFound.because(format!("frame {number} of the clip cannot be decoded")))
    }
}

impl Frames {
    /// Decodes the next frame, and returns its number.
    pub fn advance(&mut self) -> Result<Option<u32>> {
        let mut has_ended = false;
        loop {
            self.decoder.check_limits()?;
            if let Some(frame) = self.decoder.receive() {
                self.frame = frame;
                self.damage = self.damage.or(self.decoder.damage());
                self.decoded += 1;
                return Ok(Some(self.decoded - 1));
            }
            if has_ended {
                self.damage = self.damage.or(self.decoder.damage());
                return Ok(None);
            }
            // A damaged packet costs its own frame, not the rest of the clip.
            match self.next_packet() {
                Some(packet) => self.send(packet),
                None => {
                    let is_short = self.chunks.as_ref().is_some_and(ChunkCount::is_short);
                    if self.reader.may_lack_data() || is_short || self.is_cut_short {
                        self.damage = Some(Damage::Unreadable);
                    }
                    self.decoder.end();
                    has_ended = true;
                }
            }
        }
    }

    /// The first damage since the last call: in a decoded frame, or in what gave no frame at all.
    pub fn take_damage(&mut self) -> Option<String> {
        self.damage.take().map(|damage| damage.to_string())
    }

    /// The frame that [`Self::advance`] last decoded. Frames that are not asked for cost no conversion.
    pub fn picture(&mut self, bounds: Option<Size>) -> Result<Picture> {
        let pixels = self.scaler.run(&self.frame, self.layout.shrunk(bounds))?;
        Ok(self.layout.turn(pixels).with_damage(self.decoder.damage()))
    }

    fn send(&mut self, mut packet: Packet) {
        if self.packets_sent == 0 && packet.is_key() {
            self.first_key = packet.pts();
        }
        // Frames that are shown before the first key frame refer to some that were never recorded.
        let is_leading =
            self.decoded == 0 && packet.pts().is_some() && packet.pts() < self.first_key;
        // The decoder knows its frames by these.
        packet.set_pts(packet.pts().or(Some(i64::MIN / 2 + self.packets_sent)));
        self.packets_sent += 1;
        if is_leading {
            return self.decoder.send_unheeded(&packet);
        }
        let mut flaw = self.reader.may_lack_data().then_some(Damage::Unreadable);
        if self.checks_jpegs && !is_whole_jpeg(packet.data().unwrap_or_default()) {
            flaw = Some(Damage::Jpeg);
        }
        let complaint = self.decoder.send(&packet, packet.is_key().then_some(0), true);
        if self.packets_sent == 1 {
            self.decoder.trust_key_frame();
        }
        flaw.into_iter().for_each(|flaw| self.decoder.spoil(flaw));
        self.damage = self.damage.or(flaw).or(complaint);
    }

    fn next_packet(&mut self) -> Option<Packet> {
        let mut packets = std::iter::from_fn(|| self.reader.next_packet());
        let packet = packets.find(|it| it.stream() == self.stream)?;
        self.chunks.iter_mut().for_each(|chunks| chunks.note(&packet));
        Some(packet)
    }

    fn packets(&mut self) -> impl Iterator<Item = Packet> {
        std::iter::from_fn(|| self.next_packet())
    }

    /// The timestamps of the key frame to start from and of frame `number`.
    fn key_frame_before(mut self, number: u32) -> Option<(i64, i64)> {
        let shown = self.shown_packets().ok()?;
        let shown = shown.iter().map(|it| Some((it.pts?, it.is_key)));
        let mut shown: Vec<_> = shown.collect::<Option<_>>()?;
        shown.sort_unstable();
        let up_to = shown.get(..=number as usize).unwrap_or_default();
        Some((up_to.iter().rfind(|(_, key)| *key)?.0, up_to.last()?.0))
    }

    /// Reads all packets, and decodes the first frame, since those that lead up to it give none.
    fn shown_packets(&mut self) -> Result<Vec<Stamped>> {
        let (mut shown, mut first_frame) = (Vec::new(), None);
        while let Some(packet) = self.next_packet() {
            if !is_hidden(&packet) {
                shown.push(Stamped {
                    pts: packet.pts(),
                    dts: packet.dts(),
                    is_key: packet.is_key(),
                });
            }
            if first_frame.is_none() {
                self.send(packet);
                self.decoder.check_limits()?;
                first_frame = self.decoder.receive();
            }
        }
        self.decoder.end();
        let first_frame = first_frame.or_else(|| self.decoder.receive());
        let first_frame =
            first_frame.ok_or_else(|| broken("clip", "it has no frame that can be decoded"))?;
        let first = shown.iter().position(|it| it.pts == first_frame.pts()).unwrap_or(0);
        // Further on, an earlier timestamp is a clock that went back.
        let rest = shown.split_off(shown.len().min(first + stamps::MOST_REORDERED));
        shown.retain(|it| it.pts.is_none() || it.pts >= first_frame.pts());
        shown.extend(rest);
        Ok(shown)
    }

    /// What [`Decoder::frame_times`] gives, and the stated rate unless those times belie it.
    fn times_and_rate(&mut self, format: Format) -> Result<(Vec<f64>, f64)> {
        let shown = self.shown_packets()?;
        let stream = self.reader.input.stream(self.stream);
        let stream = stream.ok_or_else(|| Error::internal("the clip's video is gone"))?;
        let all = |stamp: fn(&Stamped) -> Option<i64>| {
            shown.iter().map(stamp).collect::<Option<Vec<_>>>()
        };
        // FFmpeg makes up the timestamps of a bare stream. AVI has only those of decoding.
        let has_clock = !matches!(format, Format::H264 | Format::H265 | Format::Mjpeg);
        let stamps = all(|it| it.pts).or_else(|| all(|it| it.dts)).filter(|_| has_clock);
        let times = stamps.and_then(|it| stamps::seconds(&it, stream.time_base().into()));

        let plausible = |fps: &f64| *fps > 0.0 && *fps <= 10_000.0;
        let rate = |rate: Rational| Some(f64::from(rate)).filter(plausible);
        let coded = self.coded_rate.filter(|_| times.is_none()).and_then(rate);
        let stated = coded.or(rate(stream.avg_frame_rate()));
        let span = times.as_ref().and_then(|times| times.last());
        let measured = span.map(|seconds| (shown.len() - 1) as f64 / seconds).filter(plausible);
        let agreeing =
            stated.filter(|stated| measured.is_none_or(|it| (it / stated - 1.0).abs() < 0.02));
        let fps = agreeing.or(measured).unwrap_or(USUAL_FPS);
        let evenly = || (0..shown.len()).map(|number| number as f64 / fps).collect();
        Ok((times.unwrap_or_else(evenly), fps))
    }
}

/// What a packet says of its frame.
struct Stamped {
    pts: Option<i64>,
    dts: Option<i64>,
    is_key: bool,
}

/// Whether an edit list needs it decoded but not shown.
#[expect(unsafe_code, reason = "ffmpeg-next hides the discard flag")]
fn is_hidden(packet: &Packet) -> bool {
    // SAFETY: the pointer comes from a live packet.
    let flags = unsafe { (*codec::packet::Ref::as_ptr(packet)).flags };
    flags & ffmpeg::ffi::AV_PKT_FLAG_DISCARD != 0
}

#[expect(unsafe_code, reason = "ffmpeg-next hides a stream's size")]
fn stated_size(stream: &Stream) -> Size {
    // SAFETY: the pointer comes from a live stream.
    let parameters = unsafe { &*stream.parameters().as_ptr() };
    Size::new(parameters.width.unsigned_abs(), parameters.height.unsigned_abs())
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
