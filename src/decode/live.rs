//! Frames from a live camera, which come as packets of video or as whole pictures.

use std::{io::Cursor, sync::Arc};

use bytes::{Buf, Bytes, BytesMut};
use ffmpeg_next::{self as ffmpeg, Packet, codec, frame::Video};
use memchr::memmem;
use parking_lot::Mutex;

use super::{
    CodedFrame, Coding, Decoder, Loss, Picture, broken, complaints,
    damage::Damage,
    limits::DecodeLimits,
    markers::{self, Outline},
    picture::PixelLayout,
    scaler::Scaler,
    sniff::{JPEG_START, sniff},
    units::Entry,
    video::VideoDecoder,
};
use crate::domain::{Error, Format, Result, Size};

const JPEG_END: &[u8] = b"\xff\xd9";
/// Where a PNG says how many bits a sample has.
const PNG_BIT_DEPTH: usize = 24;

pub enum Frame {
    File(Bytes),
    Decoded(Video, Option<Damage>),
}

/// One camera's decoder.
#[derive(Default)]
pub struct Feed {
    video: Option<(Coding, VideoDecoder)>,
    has_declared_entries: bool,
    pub scaler: Arc<Mutex<Scaler>>,
}

impl Feed {
    /// Drops frames that wait to be put in order, since the packets after them were skipped.
    pub fn forget(&mut self) {
        self.video.iter_mut().for_each(|(_, decoder)| decoder.forget());
    }

    /// After how many more frames the picture is whole, if decoding can begin with `packet`.
    fn frames_until_whole(&mut self, coding: Coding, packet: &[u8]) -> Option<u32> {
        match coding.entry(packet)? {
            Entry::Declared(frames) => {
                self.has_declared_entries = true;
                Some(frames)
            }
            // Some cameras have no other key frames.
            Entry::Intra => (!self.has_declared_entries).then_some(0),
        }
    }
}

impl Decoder {
    /// The newest frame that `packet` completes, if any, with the `number` of its own packet. That is
    /// an earlier one in a stream whose frames are reordered.
    pub fn decode(
        &self,
        feed: &mut Feed,
        coding: Coding,
        CodedFrame { bytes, loss }: CodedFrame,
        number: u64,
    ) -> Result<Option<(Frame, u64)>> {
        let id = match coding {
            Coding::H264 => codec::Id::H264,
            Coding::H265 => codec::Id::HEVC,
            Coding::Pictures if loss == Some(Loss::Within) => return Ok(None),
            Coding::Pictures => return Ok(Some((Frame::File(bytes), number))),
        };
        let until_whole = feed.frames_until_whole(coding, &bytes);
        let (_, decoder) = match feed.video.take().filter(|(current, _)| *current == coding) {
            Some(current) => feed.video.insert(current),
            None => feed.video.insert((coding, video_decoder(id, self.limits.for_video())?)),
        };
        if loss.is_some() {
            decoder.spoil(Damage::LostPackets);
        }
        let mut packet = Packet::copy(&bytes);
        packet.set_pts(Some(number as i64));
        let until_whole = until_whole.filter(|_| loss != Some(Loss::Within));
        decoder.send(&packet, until_whole, coding.advances_recovery(&bytes));
        decoder.check_limits()?;
        let frames = std::iter::from_fn(|| {
            let frame = decoder.receive()?;
            let own_number = frame.pts().map_or(number, |pts| pts as u64);
            Some((Frame::Decoded(frame, decoder.damage()), own_number))
        });
        Ok(frames.last())
    }

    /// A key frame, with no packet after it. The decoder then knows of no frame.
    pub fn decode_alone(
        &self,
        feed: &mut Feed,
        coding: Coding,
        packet: CodedFrame,
    ) -> Result<Option<Frame>> {
        feed.forget();
        let mut frame = self.decode(feed, coding, packet, 0)?.map(|(frame, _)| frame);
        // A stream whose frames are reordered holds it back until it is told that no more come.
        if frame.is_none()
            && let Some((_, decoder)) = &mut feed.video
        {
            decoder.end();
            frame = decoder.receive().map(|frame| Frame::Decoded(frame, decoder.damage()));
        }
        feed.forget();
        Ok(frame)
    }

    /// A whole file in one of FFmpeg's picture formats. `None` if it cannot read it.
    pub(super) fn still_by_ffmpeg(
        &self,
        id: codec::Id,
        file: &[u8],
    ) -> Result<Option<(Video, Option<Damage>)>> {
        let (mut decoder, mut packet) = (video_decoder(id, self.limits)?, Packet::copy(file));
        packet.set_pts(Some(0));
        decoder.send(&packet, Some(0), true);
        decoder.check_limits()?;
        Ok(decoder.receive().map(|frame| (frame, decoder.damage())))
    }

    /// With the format that [`Self::file_of`] gives it.
    pub fn picture_of(
        &self,
        frame: &Frame,
        bounds: Option<Size>,
        scaler: &mut Scaler,
    ) -> Result<(Format, Picture)> {
        match frame {
            Frame::File(bytes) => self.read(Cursor::new(bytes), bounds)?.picture(),
            Frame::Decoded(video, damage) => {
                let layout = layout(video);
                self.limits.for_video().admit(layout.shrunk(bounds))?;
                let picture = layout.turn(scaler.run(video, layout.shrunk(bounds))?);
                Ok((Format::Jpeg, picture.with_damage(*damage)))
            }
        }
    }

    /// The camera's own bytes if it sent a picture, or else a JPEG with the camera's own pixels.
    pub fn file_of(&self, frame: &Frame) -> Result<Bytes> {
        let (video, damage) = match frame {
            Frame::File(bytes) => return Ok(bytes.clone()),
            Frame::Decoded(video, damage) => (video, damage),
        };
        let mut scaler = std::mem::take(&mut *self.spare_scaler.lock());
        let mut jpeg = scaler.jpeg_of(video)?;
        *self.spare_scaler.lock() = scaler;
        markers::set_pixel_shape(&mut jpeg, layout(video).pixel_shape);
        if damage.is_some() {
            markers::note_damage(&mut jpeg);
        }
        Ok(jpeg.into())
    }

    /// A file that a browser shows as the model sees it: the camera's own, if that will do.
    pub fn view_of(&self, frame: &Frame) -> Result<Bytes> {
        if let Frame::File(bytes) = frame {
            let is_fit = match sniff(bytes) {
                Some(Format::Jpeg) => {
                    Outline::read(bytes).is_some_and(|jpeg| jpeg.pixel_shape == 1.0)
                }
                Some(Format::Png) => bytes.get(PNG_BIT_DEPTH) != Some(&16),
                Some(Format::Bmp | Format::Webp) => true,
                _ => false,
            };
            if is_fit {
                return Ok(bytes.clone());
            }
        }
        let (_, picture) = self.picture_of(frame, None, &mut Scaler::default())?;
        Ok(picture.to_jpeg()?.into())
    }
}

fn video_decoder(id: codec::Id, limits: DecodeLimits) -> Result<VideoDecoder> {
    complaints::take_over_log();
    let codec = ffmpeg::decoder::find(id)
        .ok_or_else(|| Error::internal(format!("this FFmpeg cannot decode {}", id.name())))?;
    VideoDecoder::open(codec::Context::new_with_codec(codec), codec, limits)
        .map_err(|error| broken("stream", error))
}

fn layout(video: &Video) -> PixelLayout {
    let size = Size::new(video.width(), video.height());
    PixelLayout { pixel_shape: video.aspect_ratio().into(), ..PixelLayout::plain(size) }
}

/// Cuts an MJPEG stream into its pictures by their own markers, since cameras get the boundaries
/// and lengths between them wrong.
#[derive(Default)]
pub struct Splitter(BytesMut);

impl Splitter {
    pub fn push(&mut self, chunk: &[u8]) -> Vec<Bytes> {
        let seen = self.0.len().saturating_sub(2);
        self.0.extend_from_slice(chunk);
        let may_end_one =
            [JPEG_END, JPEG_START].iter().any(|it| memmem::find(&self.0[seen..], it).is_some());
        std::iter::from_fn(|| may_end_one.then(|| self.next_picture())?).collect()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.0.len()
    }

    /// Whether the start of a picture is waiting, followed by a marker that can really come next.
    pub fn has_begun_one(&self) -> bool {
        let mut next = memmem::find_iter(&self.0, JPEG_START).filter_map(|at| self.0.get(at + 3));
        next.any(|marker| matches!(marker, 0xc0..=0xc4 | 0xdb | 0xdd | 0xe0..=0xef | 0xfe | 0xff))
    }

    fn next_picture(&mut self) -> Option<Bytes> {
        loop {
            self.0.advance(memmem::find(&self.0, JPEG_START)?);
            let (outline, stop) = Outline::walk(&self.0);
            // Some cameras send no end marker. The decoder tells whether such a picture is whole.
            let picture = self.0.split_to(outline.as_ref().and_then(|it| it.end).or(stop)?);
            if outline.is_some() {
                return Some(picture.freeze());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use image::RgbImage;
    use proptest::prelude::*;

    use super::*;

    fn jpeg(shade: u8) -> Vec<u8> {
        let pixels = RgbImage::from_fn(24, 16, |x, y| [shade, x as u8 * 9, y as u8 * 15].into());
        Picture::new(pixels, Size::new(24, 16)).to_jpeg().unwrap()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn whole_pictures_come_out_however_the_stream_is_cut(
            frames in prop::collection::vec(any::<(u8, bool, bool)>(), 1..6),
            between in "[ -~\r\n]{0,60}",
            chunk in 1..3000usize,
        ) {
            let (mut stream, mut expected) = (Vec::new(), Vec::new());
            for (shade, has_thumbnail, lacks_end) in frames.into_iter().chain([(0, false, false)]) {
                let mut picture = jpeg(shade);
                if has_thumbnail {
                    let length = (picture.len() as u16 + 2).to_be_bytes();
                    picture = [&b"\xff\xd8\xff\xe1"[..], &length, &picture, &picture[2..]].concat();
                }
                picture.truncate(picture.len() - if lacks_end { 2 } else { 0 });
                let sent = [&picture, between.as_bytes()].concat();
                stream.extend(&sent);
                expected.push(if lacks_end { sent } else { picture });
            }
            let mut splitter = Splitter::default();
            let found: Vec<_> = stream.chunks(chunk).flat_map(|it| splitter.push(it)).collect();
            prop_assert_eq!(found, expected);
        }
    }
}
