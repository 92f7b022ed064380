//! The few lines of a stream's description (SDP) that are needed. No other line can do harm.

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};

use crate::{
    decode::{Coding, START_CODE},
    domain::{Error, Result, Size},
};

const JPEG_PAYLOAD_TYPE: u8 = 26;
const MPEG_TS_PAYLOAD_TYPE: u8 = 33;

/// The video of a stream.
#[derive(Debug, PartialEq)]
pub struct Track {
    /// `None` for MPEG-TS, which says itself what it holds.
    pub coding: Option<Coding>,
    pub payload_type: u8,
    /// Those of the stream's other tracks, which some cameras send unasked.
    pub other_payload_types: Vec<u8>,
    /// Parameter sets, with start codes.
    pub parameters: Vec<u8>,
    pub size: Option<Size>,
    /// The address for SETUP.
    pub address: String,
    /// The address for everything else.
    pub stream_address: String,
}

/// The lines before the first `m=`, or from one `m=` to the next.
#[derive(Default)]
struct Section<'a> {
    media: &'a str,
    payload_types: Vec<u8>,
    attributes: Vec<(&'a str, &'a str)>,
}

impl Track {
    /// The first that can be decoded. `base` is the address that those in `sdp` are relative to.
    pub fn find(sdp: &str, base: &str) -> Result<Self> {
        let (whole, tracks) = sections(sdp);
        let stream_address =
            whole.get("control").filter(|address| is_address(address)).unwrap_or(base);
        let mut offered = Vec::new();
        for track in &tracks {
            for (payload_type, name) in track.encodings() {
                let coding = match name.replace('.', "").as_str() {
                    "h264" => Some(Coding::H264),
                    "h265" | "hevc" => Some(Coding::H265),
                    "jpeg" => Some(Coding::Pictures),
                    "mp2t" => None,
                    _ => {
                        offered.push(format!("{name:.20}"));
                        continue;
                    }
                };
                let others =
                    tracks.iter().filter(|other| !other.media.eq_ignore_ascii_case("video"));
                return Ok(Self {
                    coding,
                    payload_type,
                    other_payload_types: others
                        .flat_map(|other| other.payload_types.clone())
                        .collect(),
                    parameters: track.parameters(),
                    size: track.size().or(whole.size()),
                    address: join(stream_address, track.get("control").unwrap_or("*")),
                    stream_address: stream_address.into(),
                });
            }
        }
        offered.truncate(8);
        Err(Error::invalid(format!("the stream has {offered:?}; set it to H.264, H.265 or JPEG")))
    }
}

fn sections(sdp: &str) -> (Section<'_>, Vec<Section<'_>>) {
    let (mut whole, mut tracks) = (Section::default(), Vec::new());
    for line in sdp.split(['\r', '\n', '\0']).map(str::trim) {
        if let Some(media) = line.strip_prefix("m=") {
            let mut words = media.split_whitespace();
            let media = words.next().unwrap_or_default();
            let payload_types = words.skip(2).filter_map(|word| word.parse().ok()).collect();
            tracks.push(Section { media, payload_types, attributes: Vec::new() });
        } else if let Some((name, value)) =
            line.strip_prefix("a=").and_then(|rest| rest.split_once(':'))
        {
            tracks.last_mut().unwrap_or(&mut whole).attributes.push((name.trim(), value.trim()));
        }
    }
    (whole, tracks)
}

impl<'a> Section<'a> {
    fn all(&self, name: &str) -> impl Iterator<Item = &'a str> {
        let named =
            self.attributes.iter().filter(move |(found, _)| found.eq_ignore_ascii_case(name));
        named.map(|(_, value)| *value)
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.all(name).next()
    }

    /// Each payload type with its name in lower case, from lines such as `96 H264/90000`.
    fn encodings(&self) -> Vec<(u8, String)> {
        let mut encodings = Vec::new();
        for line in self.all("rtpmap") {
            let mut words = line.split([' ', '\t', '/']).filter(|word| !word.is_empty());
            if let (Some(Ok(payload_type)), Some(name)) =
                (words.next().map(str::parse), words.next())
            {
                encodings.push((payload_type, name.to_ascii_lowercase()));
            }
        }
        if encodings.is_empty()
            && let Some(&payload_type) = self.payload_types.first()
        {
            let name = match payload_type {
                JPEG_PAYLOAD_TYPE => "jpeg".into(),
                MPEG_TS_PAYLOAD_TYPE => "mp2t".into(),
                _ => format!("{} type {payload_type}", self.media),
            };
            encodings.push((payload_type, name));
        }
        encodings
    }

    /// Those that cannot be read are left out. The stream itself usually repeats them.
    fn parameters(&self) -> Vec<u8> {
        let mut parameters = Vec::new();
        for field in self.all("fmtp").flat_map(|line| line.split([';', ' '])) {
            let Some((name, sets)) = field.split_once('=') else { continue };
            let names = ["sprop-parameter-sets", "sprop-vps", "sprop-sps", "sprop-pps"];
            if names.contains(&name.to_ascii_lowercase().as_str()) {
                for set in sets.split(',').flat_map(|set| STANDARD_PAD_INDIFFERENT.decode(set)) {
                    parameters.extend([START_CODE, &set].concat());
                }
            }
        }
        parameters
    }

    /// From `x-dimensions:2592,1944` or `framesize:26 2592-1944`.
    fn size(&self) -> Option<Size> {
        let line = self.get("x-dimensions").or(self.get("framesize"))?;
        let mut numbers = line.rsplit([',', '-', ' ']).filter_map(|word| word.parse::<u16>().ok());
        let (height, width) = (numbers.next()?, numbers.next()?);
        Some(Size::new(width.into(), height.into()))
    }
}

/// Cameras also give addresses with no scheme, with two, or with no host.
pub fn is_address(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once("://") else { return false };
    let host = rest.split(['/', '?']).next().unwrap_or_default();
    let has_host = !host.is_empty() && !host.starts_with(':') && !host.ends_with(':');
    scheme.to_ascii_lowercase().starts_with("rtsp") && has_host && !text.contains(' ')
}

/// As players do it: the track's name goes at the very end, even after a query.
fn join(base: &str, control: &str) -> String {
    match control {
        "" | "*" => base.into(),
        _ if control.contains("://") => control.into(),
        _ if base.ends_with('/') => format!("{base}{control}"),
        _ => format!("{base}/{control}"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_video_is_found_among_any_other_lines(
            junk in prop::collection::vec("([b-ln-z]=|a=[ -9]{0,3}|a=fmtp:|a=rtpmap:)[ -ÿ]{0,20}", 6),
            ending in "\r\n|\n| \r\n|\r",
        ) {
            let lines = [
                "m=audio 0 RTP/AVP 8",
                "a=control:sound",
                "m=video 0 RTP/AVP 97",
                "a=rtpmap:97 H264/90000",
                "a=fmtp:97 packetization-mode=1; sprop-parameter-sets=Zwk,!!,aAg=;",
                "a=control:trackID=1",
            ];
            let sdp: String = junk.iter().zip(lines).map(|(junk, line)| format!("{junk}{ending}{line}{ending}")).collect();
            let expected = Track {
                coding: Some(Coding::H264),
                payload_type: 97,
                other_payload_types: vec![8],
                parameters: b"\0\0\x01\x67\x09\0\0\x01\x68\x08".into(),
                size: None,
                address: "rtsp://cam/live?channel=1/trackID=1".into(),
                stream_address: "rtsp://cam/live?channel=1".into(),
            };
            prop_assert_eq!(Track::find(&sdp, "rtsp://cam/live?channel=1").unwrap(), expected);
        }
    }
}
