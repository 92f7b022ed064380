//! Showing a camera's address. Makers put passwords and tokens anywhere in it and under any name, so
//! only what is known to be harmless is shown.

use url::{Position, Url};

pub const MASK: &str = "***";

/// The words of the usual makers' paths and parameters.
const SAFE_WORDS: &str = "action amp api app asf av avc axis bcs bin c cam camera capture cgi cgibin ch \
    channel channels chn cmd codec compression current feed fps flv frame h hd height hevc high http \
    httppreview id image images img isapi jpeg jpg live low m main media mjpeg mjpg mp mpeg onvif \
    picture play port preview profile proto quality realmonitor res resolution rtsp s sd sdp size \
    smp snap snappicture snapshot still stream streaming sub subtype test ts unicast v video videocodec \
    videostream width x";
/// The parameters whose values are shown, if those are made of such words and of numbers.
const SAFE_PARAMETERS: &str = "action app camera ch channel chn cmd codec compression fps height \
    port profile proto quality res resolution size stream subtype unicast videocodec width";
/// A number in a path that is longer may be a PIN.
const MOST_PATH_DIGITS: usize = 3;
const MOST_VALUE_DIGITS: usize = 4;
const LONGEST_WORD: usize = 8;

pub fn masked(url: &Url) -> String {
    let mut shown = url[..Position::BeforePath].to_owned() + &masked_path(url.path());
    if let Some(query) = url.query() {
        shown += "?";
        shown += &masked_query(query);
    }
    shown
}

pub fn masked_query(query: &str) -> String {
    Vec::from_iter(query.split('&').map(masked_parameter)).join("&")
}

fn masked_path(path: &str) -> String {
    if path.strip_prefix('/').is_some_and(is_stream_name) {
        return path.into();
    }
    Vec::from_iter(path.split('/').map(masked_segment)).join("/")
}

/// Such as `front_door2`, which a restreamer has as its whole path. No token looks like that.
fn is_stream_name(text: &str) -> bool {
    let name = text.trim_end_matches(|sign: char| sign.is_ascii_digit());
    let words = Vec::from_iter(name.split(['_', '-', '.']));
    let is_word =
        |word: &&str| word.len() <= LONGEST_WORD && word.bytes().all(|it| it.is_ascii_lowercase());
    text.len() - name.len() <= MOST_PATH_DIGITS && words.len() <= 3 && words.iter().all(is_word)
}

fn masked_segment(segment: &str) -> &str {
    if is_safe(segment, MOST_PATH_DIGITS) { segment } else { MASK }
}

fn masked_parameter(parameter: &str) -> String {
    // A token in base64 may end in `=`.
    let Some((name, value)) =
        parameter.split_once('=').filter(|(_, it)| !it.trim_matches('=').is_empty())
    else {
        return masked_segment(parameter).into();
    };
    if is_among(SAFE_PARAMETERS, name) && is_safe(value, MOST_VALUE_DIGITS) {
        parameter.into()
    } else if name.chars().all(|sign| sign.is_ascii_alphabetic() || sign == '_') {
        format!("{name}={MASK}")
    } else {
        MASK.into()
    }
}

/// Such as `h264Preview_01_main`.
fn is_safe(text: &str, most_digits: usize) -> bool {
    text.split(['_', '-', '.']).all(|part| {
        let runs = part.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(String::from_utf8_lossy).all(|run| match run.as_bytes()[0] {
            b'0'..=b'9' => run.len() <= most_digits,
            _ => is_among(SAFE_WORDS, &run),
        })
    })
}

fn is_among(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|safe| safe.eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shown(address: &str) -> String {
        masked(&address.parse().unwrap())
    }

    #[test]
    fn the_usual_makers_addresses_are_shown_whole() {
        for address in [
            "rtsp://cam:554/Streaming/Channels/101",
            "rtsp://cam/cam/realmonitor?channel=1&subtype=0",
            "rtsp://cam/h264Preview_01_main",
            "rtsp://cam/axis-media/media.amp?videocodec=h264&resolution=1920x1080",
            "http://cam/ISAPI/Streaming/channels/101/picture",
            "rtsp://cam",
            "rtsp://restreamer:8554/front_door2",
        ] {
            assert_eq!(shown(address), address);
        }
        assert_eq!(shown("http://cam/snap?u=admin&p=1&fps=2"), "http://cam/snap?u=***&p=***&fps=2");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_secret_is_masked_wherever_it_stands(secret in "[a-zA-Z0-9]{12}|[0-9]{5,8}", name in "[a-z]{1,9}") {
            for place in [
                format!("/{secret}?enableSrtp"),
                format!("/admin/{secret}/stream1"),
                format!("/user=admin_password={secret}_channel=1_stream=0.sdp"),
                format!("/live;{name}={secret}"),
                format!("/live?{name}={secret}&channel=1"),
                format!("/live?channel=1;{name}={secret}"),
                format!("/live?{secret}=="),
                format!("/live?{secret}"),
            ] {
                let shown = shown(&format!("rtsp://cam{place}"));
                prop_assert!(!shown.contains(&secret), "{}", shown);
            }
        }
    }
}
