//! Cameras whose pictures camgate fetches itself.

use std::{fmt, ops::RangeInclusive, time::Duration};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::{
    Error, Name, Result, Timestamp,
    lenient::nullable,
    masking::{MASK, masked},
};

/// From one frame a day.
const RATES: RangeInclusive<f64> = 1e-5..=120.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Camera {
    pub network_camera_id: Name,
    pub camera_name: String,
    pub description: Option<String>,
    pub subject_uid: Name,
    pub active: bool,
    pub url: Address,
    pub username: Option<String>,
    pub password: Option<Password>,
    #[serde(default)]
    pub certificate_sha256: Option<Fingerprint>,
    pub transport: Transport,
    pub frames_per_second: f64,
    pub keep: Keep,
    pub change_threshold: u8,
    #[serde(default)]
    pub rest_after_seconds: f64,
    pub created_at: Timestamp,
    pub modified_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Tcp,
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Keep {
    Detections,
    All,
    /// Only the frames that a rule's occurrences show.
    Occurrences,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Password(String);

impl Password {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Fingerprint(#[serde(with = "hex")] pub [u8; 32]);

impl Fingerprint {
    /// As browsers and `openssl x509 -fingerprint` show it, too. Empty text is none.
    fn parse(text: &str) -> Result<Option<Self>> {
        let digits = text.rsplit('=').next().unwrap_or_default().trim();
        let digits = digits.to_ascii_lowercase().replace("sha256", "").replace([':', ' ', '-'], "");
        if digits.is_empty() {
            return Ok(None);
        }
        let mut bytes = [0; 32];
        hex::decode_to_slice(digits, &mut bytes).map_err(|_| {
            Error::invalid(
                "certificate_sha256: write the 64 hex digits that the camera's last_error shows",
            )
        })?;
        Ok(Some(Self(bytes)))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A camera's URL without its login. Some makers want the password in the path or the query, so
/// it is only ever shown masked.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address(Url);

/// An address with the user and the password that were in it.
type Written = (Address, Option<String>, Option<String>);

impl Address {
    /// No error quotes the text.
    fn parse(text: &str) -> Result<Written> {
        let text = text.trim();
        let after_host = text.split_once("://").and_then(|(_, it)| it.split_once(['/', '?', '\\']));
        // What looks like a host and a path may be a password that cut the address short.
        if text.contains('#') || after_host.is_some_and(|(_, rest)| rest.contains('@')) {
            return Err(Error::invalid(
                "it has a `#`, or an `@` after the host; put the password in the field `password`, \
                 or percent-encode it",
            ));
        }
        let url = Url::parse(text).ok();
        let mut url = url
            .filter(|it| {
                matches!(it.scheme(), "rtsp" | "rtsps" | "http" | "https") && it.has_host()
            })
            .ok_or_else(|| {
                Error::invalid(
                    "write an rtsp, rtsps, http or https address, like rtsp://10.0.0.5/stream1",
                )
            })?;
        let [username, password] = [Some(url.username()), url.password()].map(|part| {
            let decoded = percent_decode_str(part.filter(|it| !it.is_empty())?).decode_utf8_lossy();
            Some(decoded.into_owned())
        });
        let _ = (url.set_password(None), url.set_username(""));
        Ok((Self(url), username, password))
    }

    pub fn reveal(&self) -> &Url {
        &self.0
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&masked(&self.0))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Camera {
    pub fn streams_to(&self, subject: &Name) -> bool {
        self.active && self.subject_uid == *subject
    }

    pub fn period(&self) -> Duration {
        Duration::from_secs_f64(1.0 / self.frames_per_second)
    }

    pub fn login(&self) -> Option<(&str, &str)> {
        let (username, password) =
            (self.username.as_deref(), self.password.as_ref().map(Password::reveal));
        username.or(password).map(|_| (username.unwrap_or_default(), password.unwrap_or_default()))
    }
}

/// A field that is left out keeps its value.
#[derive(Clone, Default, Deserialize, ToSchema)]
#[serde(default)]
pub struct CameraEdit {
    /// On creation only. Without it, one is made from the name.
    pub network_camera_id: Option<Name>,
    pub camera_name: Option<String>,
    #[serde(deserialize_with = "nullable")]
    description: Option<Option<String>>,
    /// Where its frames go. It is created if need be, and by default named after the camera.
    pub subject_uid: Option<Name>,
    /// The applications that take its subject. By default `objects`, unless one does already.
    pub applications: Option<Vec<Name>>,
    active: Option<bool>,
    /// RTSP, or by HTTP a snapshot, MJPEG, FLV or MPEG-TS. A login in it moves to `username` and `password`.
    #[schema(example = "rtsp://127.0.0.1:8554/stream1")]
    url: Option<String>,
    #[serde(deserialize_with = "nullable")]
    username: Option<Option<String>>,
    #[serde(deserialize_with = "nullable")]
    password: Option<Option<String>>,
    /// The one certificate to trust, for `https` and `rtsps`. `status.last_error` shows it.
    #[serde(deserialize_with = "nullable")]
    certificate_sha256: Option<Option<String>>,
    /// For RTSP. The other is used if the camera refuses this one.
    transport: Option<Transport>,
    /// How many frames are analysed; 0.1 is one every ten seconds.
    #[schema(exclusive_minimum = 0, maximum = 120)]
    frames_per_second: Option<f64>,
    keep: Option<Keep>,
    /// A frame is not stored if it differs from the last stored one by less than this many levels
    /// (of 255). 0 stores repeats too.
    #[schema(maximum = 255)]
    change_threshold: Option<u8>,
    /// Once nothing has changed for this long, only a stream's key frames are decoded. 0 is never.
    #[schema(minimum = 0, maximum = 86400)]
    rest_after_seconds: Option<f64>,
}

impl CameraEdit {
    pub fn create(self, id: Name, subject_uid: Name, now: Timestamp) -> Result<Camera> {
        let (url, ..) = self.address()?.ok_or_else(|| Error::invalid("url: it is needed"))?;
        self.apply(Camera {
            camera_name: id.to_string(),
            network_camera_id: id,
            description: None,
            subject_uid,
            active: true,
            url,
            username: None,
            password: None,
            certificate_sha256: None,
            transport: Transport::Tcp,
            frames_per_second: 5.0,
            keep: Keep::Detections,
            change_threshold: 24,
            rest_after_seconds: 0.0,
            created_at: now,
            modified_at: now,
        })
    }

    pub fn apply(self, old: Camera) -> Result<Camera> {
        if self.frames_per_second.is_some_and(|it| !RATES.contains(&it)) {
            return Err(Error::invalid("frames_per_second: it is from 0.00001 to 120"));
        }
        if self.rest_after_seconds.is_some_and(|it| !(0.0..=86_400.0).contains(&it)) {
            return Err(Error::invalid("rest_after_seconds: it is from 0, for never, to 86400"));
        }
        // A client that read the camera and sends it back has only the masked address.
        let changed = self.address()?.filter(|_| self.url != Some(old.url.to_string()));
        if changed.as_ref().is_some_and(|(url, ..)| url.0.as_str().contains(MASK)) {
            return Err(Error::invalid(
                "url: `***` only stands for a secret; write that out again",
            ));
        }
        let (url, username, password) = changed.unwrap_or((old.url, None, None));
        Ok(Camera {
            camera_name: self.camera_name.unwrap_or(old.camera_name),
            description: self.description.unwrap_or(old.description),
            subject_uid: self.subject_uid.unwrap_or(old.subject_uid),
            active: self.active.unwrap_or(old.active),
            url,
            username: self.username.map_or(username.clone().or(old.username), |it| it.or(username)),
            password: match self.password {
                Some(given) => given.or(password).map(Password),
                None => password.map(Password).or(old.password),
            },
            certificate_sha256: match self.certificate_sha256 {
                Some(given) => Fingerprint::parse(&given.unwrap_or_default())?,
                None => old.certificate_sha256,
            },
            transport: self.transport.unwrap_or(old.transport),
            frames_per_second: self.frames_per_second.unwrap_or(old.frames_per_second),
            keep: self.keep.unwrap_or(old.keep),
            change_threshold: self.change_threshold.unwrap_or(old.change_threshold),
            rest_after_seconds: self.rest_after_seconds.unwrap_or(old.rest_after_seconds),
            ..old
        })
    }

    fn address(&self) -> Result<Option<Written>> {
        self.url.as_deref().map(Address::parse).transpose().map_err(|error| error.within("url"))
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_encoded_password_arrives_whole(password in "\\PC{1,40}", scheme in "rtsp|http") {
            let encoded = utf8_percent_encode(&password, NON_ALPHANUMERIC);
            let (address, _, found) = Address::parse(&format!("{scheme}://admin:{encoded}@cam/live")).unwrap();
            prop_assert_eq!((address.to_string(), found), (format!("{scheme}://cam/live"), Some(password)));
        }

        #[test]
        fn a_password_typed_as_it_is_never_becomes_part_of_the_address(password in "[a-c1@#/?:%+\\\\]{1,12}", scheme in "rtsp|http") {
            if let Ok((address, ..)) = Address::parse(&format!("{scheme}://admin:{password}@cam/live")) {
                prop_assert_eq!(address.to_string(), format!("{scheme}://cam/live"));
            }
        }
    }
}
