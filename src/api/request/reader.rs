//! Sorting a request's body into files, fields and camera events, by its bytes and not its labels.

use std::sync::Arc;

use axum::{extract::Request, http::HeaderMap};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::{
    Fields, body,
    form::Form,
    multipart,
    part::{Part, boundary, is_multipart},
    push::{self, Chunks, Unpacking},
    submission::{Expect, File, Submission},
};
use crate::{
    api::Api,
    decode::{
        SNIFF_BYTES, foreign_format, is_text, not_media, sniff,
        wrapped::{self, MOST_WRAPPING, Unwrapped},
    },
    domain::{Error, Kind, Metadata, Result, text},
    ingest::{Spool, UploadLimit},
    store::Incoming,
};

const MOST_FILES: usize = 32;
const MOST_PARTS: usize = 1000;
/// A binary part of this size may be a picture in an unknown format.
const MOST_OWN_DATA: usize = 4 << 10;
/// Text with pictures in it is searched in memory, so only one long text is at a time.
static LARGE_EVENTS: Semaphore = Semaphore::const_new(1);

struct Reader<'a> {
    api: &'a Api,
    expect: Expect,
    unpacking: Unpacking,
    text_bytes: u64,
    /// The parts that are not files, until all have come.
    texts: Vec<Text>,
    /// Why a part that may be a picture was not read. It counts only if no other picture came.
    unread: Option<Error>,
    /// It is given once all has been read, since a later field may name the part that it costs.
    refusal: Option<Error>,
    submission: Submission,
}

/// What a part holds, going by its first bytes.
enum PartKind {
    File,
    /// Text for the route.
    Field,
    /// Text from a camera, which may have pictures in it.
    Event,
    /// Binary data that is no media.
    Junk,
}

struct Text {
    part: Part,
    bytes: Vec<u8>,
    /// It came with pictures, so nothing in it is a reason to refuse the request.
    held_pictures: bool,
    was_searched: bool,
}

impl Text {
    fn new(part: Part, bytes: Vec<u8>) -> Self {
        Self { part, bytes, held_pictures: false, was_searched: false }
    }
}

impl Submission {
    pub async fn read(api: &Api, request: Request, expect: Expect) -> Result<Self> {
        let (submission, outcome) = Self::read_until_refused(api, request, expect).await;
        outcome.map(|()| submission)
    }

    /// Of a request that is refused, it has the fields that had come by then.
    pub async fn read_until_refused(
        api: &Api,
        request: Request,
        expect: Expect,
    ) -> (Self, Result<()>) {
        let mut fields = Fields::of_query(api, &request);
        let (parts, body) = request.into_parts();
        let turn = match push::stated_length(&parts.headers).filter(|_| expect != Expect::Fields) {
            Some(bytes) => api.retention.turn_to_arrive(bytes).await.map(Arc::new),
            None => None,
        };
        let body = body.into_data_stream().map_err(|error| body::cause(&error)).boxed();
        let mut reader = Reader {
            api,
            expect,
            unpacking: Unpacking::within(UploadLimit::Media(api.config.limits.upload)),
            text_bytes: 0,
            texts: Vec::new(),
            unread: None,
            refusal: None,
            submission: Self::default(),
        };
        let outcome = reader.whole_request(body, &parts.headers).await;
        reader.submission.files.iter_mut().for_each(|file| file.incoming.claim.turn = turn.clone());
        for Text { part, bytes, .. } in &reader.texts {
            if let Some(name) = part.field() {
                reader.submission.fields.add(name, text::decode_lossy(bytes).into_owned());
            }
        }
        fields.values.append(&mut reader.submission.fields.values);
        (Self { fields, ..reader.submission }, outcome)
    }
}

impl Reader<'_> {
    async fn whole_request(&mut self, body: Chunks<'static>, headers: &HeaderMap) -> Result<()> {
        self.body(body, headers).await?;
        self.sort_texts().await?;
        let unread = self.unread.take().filter(|_| self.submission.files.is_empty());
        self.refusal.take().or(unread).map_or(Ok(()), Err)
    }

    async fn body(&mut self, mut body: Chunks<'static>, headers: &HeaderMap) -> Result<()> {
        let takes_media = self.expect == Expect::Media;
        if takes_media {
            body = push::forgive_length(body, headers);
        }
        let (head, body) =
            if takes_media { self.peek_unpacked(body, headers).await? } else { peek(body).await? };
        // Cameras also call a bare picture a form, and a form a picture. A recorded MJPEG stream
        // looks like a form too, and is a clip unless it is called one.
        let is_form = match sniff(&head) {
            _ if !takes_media => is_multipart(headers),
            Some(format) => {
                is_multipart(headers)
                    && format.is_clip()
                    && head.trim_ascii_start().starts_with(b"--")
            }
            None => !is_json_or_xml(&head),
        };
        let declared = boundary(headers).filter(|_| is_multipart(headers));
        match multipart::delimiter(&head, declared.as_deref()) {
            Some(delimiter) if is_form => self.form(Form::new(body, delimiter)).await,
            _ => self.part(body, Part::whole_body(headers)).await,
        }
    }

    /// Like [`peek`], for a body or a part that may be packed.
    async fn peek_unpacked<'a>(
        &self,
        body: Chunks<'a>,
        headers: &HeaderMap,
    ) -> Result<(Bytes, Chunks<'a>)> {
        let (head, body) = peek(body).await?;
        let Some(unpacker) = push::unpacker(&head, headers) else { return Ok((head, body)) };
        peek(push::unpack(body, unpacker, self.unpacking.clone())).await
    }

    async fn form(&mut self, mut form: Form) -> Result<()> {
        for _ in 0..MOST_PARTS {
            if let Some(headers) = form.next_part().await? {
                let part = Part::described_by(&headers);
                let mut content = form.content();
                if self.may_hold_pictures(&part) {
                    (_, content) = self.peek_unpacked(content, &headers).await?;
                }
                self.part(content, part).await?;
                continue;
            }
            // A picture's decoder tells whether it is whole, which nothing can tell of other parts.
            let has_media = self.expect == Expect::Media
                && !(self.submission.files.is_empty() && self.texts.is_empty());
            if !form.is_closed() && !has_media {
                return Err(Error::invalid(
                    "the multipart body is malformed or truncated: it has no closing boundary",
                ));
            }
            return Ok(());
        }
        Err(Kind::TooLarge.because(format!("the request has more than {MOST_PARTS} parts")))
    }

    /// Takes one part of a form, or a whole body.
    async fn part(
        &mut self,
        mut rest: impl Stream<Item = Result<Bytes>> + Unpin,
        part: Part,
    ) -> Result<()> {
        let mut head = Vec::new();
        match self.classify(&part, &mut head, &mut rest).await? {
            PartKind::File => {
                let incoming = self.spool(head, rest).await?;
                self.add_file(File { incoming, name: part.file_name, field: part.field_name })
            }
            PartKind::Field => {
                read_up_to(&mut rest, &mut head, self.room_for_text() + 1).await?;
                self.add_text(Text::new(part, head))
            }
            PartKind::Event => self.event(Text::new(part, head), rest).await,
            PartKind::Junk => self.junk(&part, &head),
        }
    }

    /// Reads as much into `head` as it takes to tell.
    async fn classify(
        &self,
        part: &Part,
        head: &mut Vec<u8>,
        rest: &mut (impl Stream<Item = Result<Bytes>> + Unpin),
    ) -> Result<PartKind> {
        read_up_to(rest, head, SNIFF_BYTES as u64).await?;
        if self.is_file(part, head) {
            return Ok(PartKind::File);
        }
        read_up_to(rest, head, MOST_WRAPPING as u64).await?;
        Ok(if self.may_hold_pictures(part) {
            if is_text(head) || wrapped::has_bare_picture(head) {
                PartKind::Event
            } else {
                PartKind::Junk
            }
        } else if is_text(head) || part.field().is_some() {
            PartKind::Field
        } else {
            PartKind::Junk
        })
    }

    fn is_file(&self, part: &Part, head: &[u8]) -> bool {
        match self.expect {
            Expect::Fields => false,
            // It would pass for an MJPEG clip. It is an event, whose pictures are taken out of it.
            Expect::Media if part.is_inner_form && self.may_hold_pictures(part) => false,
            Expect::Media => {
                sniff(head).is_some() && (self.may_hold_pictures(part) || !is_text(head))
            }
            Expect::Chunk | Expect::Model => part.file_name.is_some() || !is_text(head),
        }
    }

    /// An event may be longer than `limits.json_body`, if what is left without its pictures is not.
    async fn event(
        &mut self,
        mut text: Text,
        mut rest: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<()> {
        let has_bare_picture = wrapped::has_bare_picture(&text.bytes);
        let is_named_field = text.part.field().is_some();
        let room = self.room_for_text();
        read_up_to(&mut rest, &mut text.bytes, room + 1).await?;
        let is_long = text.bytes.len() as u64 > room;
        if is_long {
            let file = self.spool(std::mem::take(&mut text.bytes), rest).await?;
            let _alone = LARGE_EVENTS.acquire().await;
            text.bytes = tokio::fs::read(file.path()).await?;
            self.take_pictures(&mut text).await?;
        } else if has_bare_picture || !is_named_field && opening(&text.bytes) == Some('{') {
            self.take_pictures(&mut text).await?;
        }
        let was_meant_as_picture =
            has_bare_picture || is_long && !is_named_field && !is_json_or_xml(&text.bytes);
        if was_meant_as_picture && !text.held_pictures {
            return Err(not_media(&text.bytes));
        }
        self.add_text(text)
    }

    /// Beside a picture, a camera may send a binary field, or a few bytes of its own.
    fn junk(&mut self, part: &Part, head: &[u8]) -> Result<()> {
        let is_own_data = head.len() < MOST_OWN_DATA && foreign_format(head).is_none();
        let is_harmless = is_own_data || part.field().is_some();
        if !self.may_hold_pictures(part) || !is_harmless {
            let error = self.not_taken(head);
            if head.len() >= MOST_WRAPPING {
                return Err(error);
            }
            self.refusal.get_or_insert(error);
        } else if part.is_picture {
            self.submission.lost_picture = Some(not_media(head));
        }
        self.unread = Some(not_media(head));
        Ok(())
    }

    fn room_for_text(&self) -> u64 {
        self.api.config.limits.json_body.0.saturating_sub(self.text_bytes)
    }

    fn add_text(&mut self, text: Text) -> Result<()> {
        if text.bytes.len() as u64 > self.room_for_text() {
            return Err(Fields::too_large(&self.api.config.limits));
        }
        self.text_bytes += text.bytes.len() as u64;
        self.texts.push(text);
        Ok(())
    }

    fn may_hold_pictures(&self, part: &Part) -> bool {
        self.expect == Expect::Media && !part.field().is_some_and(Metadata::is_field_of_a_request)
    }

    fn not_taken(&self, bytes: &[u8]) -> Error {
        match self.expect {
            Expect::Media => not_media(bytes),
            _ => Error::invalid("this route takes fields, as JSON or a form, and no file"),
        }
    }

    /// Moves any pictures in `text` to files.
    async fn take_pictures(&mut self, text: &mut Text) -> Result<()> {
        let bytes = std::mem::take(&mut text.bytes);
        let most_text = self.api.config.limits.json_body;
        let Unwrapped { pictures, rest, unread, lost, .. } =
            tokio::task::spawn_blocking(move || wrapped::unwrap(bytes, most_text)).await??;
        (text.bytes, text.held_pictures) = (rest, !pictures.is_empty());
        text.was_searched = true;
        self.submission.lost_picture =
            self.submission.lost_picture.take().or(unread.clone()).or(lost);
        self.unread = self.unread.take().or(unread);
        // A name is the picture's only if nothing else was in the file.
        let name = text.part.file_name.clone().filter(|_| text.bytes.is_empty());
        for picture in pictures {
            let incoming = self.spool(picture, stream::empty()).await?;
            self.add_file(File { incoming, name: name.clone(), field: None })?;
        }
        Ok(())
    }

    /// Makes each text a field or an event. Beside a real file, base64 in one is left as it is.
    async fn sort_texts(&mut self) -> Result<()> {
        let has_files = !self.submission.files.is_empty();
        for mut text in std::mem::take(&mut self.texts) {
            let is_attachment = text.part.file_name.is_some() && !text.part.is_whole_body;
            if self.may_hold_pictures(&text.part)
                && !text.was_searched
                && (!has_files || is_attachment && opening(&text.bytes) != Some('<'))
            {
                self.take_pictures(&mut text).await?;
            }
            let is_document = is_json_or_xml(&text.bytes);
            let is_unreadable_file = is_attachment && !is_document && !text.held_pictures;
            let is_beside_media = has_files && self.expect == Expect::Media;
            if is_unreadable_file && !is_beside_media {
                let error = self.not_taken(&text.bytes);
                self.refusal.get_or_insert(error);
                continue;
            }
            if text.part.is_picture && !is_document && !text.held_pictures {
                self.submission.lost_picture = Some(not_media(&text.bytes));
            }
            let value = text::decode_lossy(&text.bytes).into_owned();
            match text.part.field() {
                Some(_) if text.held_pictures && value.is_empty() => {}
                Some(_) if is_document && self.may_hold_pictures(&text.part) => {
                    self.submission.events.push(value)
                }
                Some(name) => self.submission.fields.add(name, value),
                None => match self.take_unnamed_text(&text) {
                    Err(_) if text.held_pictures => self.submission.events.push(value),
                    Ok(()) if text.held_pictures && is_document && text.part.is_whole_body => {
                        let fields = &self.submission.fields.values;
                        self.submission.device_fields = fields.keys().cloned().collect();
                    }
                    outcome => outcome?,
                },
            }
        }
        Ok(())
    }

    fn take_unnamed_text(&mut self, Text { part, bytes, .. }: &Text) -> Result<()> {
        let Submission { fields, events, .. } = &mut self.submission;
        let limits = &self.api.config.limits;
        let takes_media = self.expect == Expect::Media;
        let loosely = text::decode_lossy(bytes);
        let Some(opening) = opening(bytes) else { return Ok(()) };
        if opening == '<' && !takes_media {
            return Err(Error::invalid("this route takes JSON or a form, not XML"));
        }
        if opening == '<' || !part.is_whole_body {
            events.push(loosely.into());
        } else if matches!(opening, '{' | '[') {
            // Only the route can tell a client's fields from a camera's event, so it gets both.
            *fields = Fields::from_json(&text::decode(bytes)?, limits)?;
            events.push(loosely.into());
        } else if part.is_document {
            *fields = Fields::from_json(&loosely, limits)?;
        } else if loosely.contains('=') && !(takes_media && foreign_format(bytes).is_some()) {
            *fields = Fields::from_form(loosely.trim(), limits);
        } else if takes_media {
            return Err(not_media(bytes));
        } else {
            return Err(Error::invalid("the body is neither JSON nor a form"));
        }
        Ok(())
    }

    async fn spool(
        &self,
        head: Vec<u8>,
        mut rest: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<Incoming> {
        let limit = match self.expect {
            Expect::Model => UploadLimit::Model(self.api.config.limits.model),
            _ => UploadLimit::Media(self.api.config.limits.upload),
        };
        let mut spool = Spool::new(&self.api.store, self.api.retention.clone(), limit);
        spool.write(head.into()).await?;
        while let Some(bytes) = rest.try_next().await? {
            spool.write(bytes).await?;
        }
        spool.finish().await
    }

    fn add_file(&mut self, file: File) -> Result<()> {
        if self.submission.files.len() == MOST_FILES {
            return Err(
                Kind::TooLarge.because(format!("the request has more than {MOST_FILES} files"))
            );
        }
        self.submission.files.push(file);
        Ok(())
    }
}

async fn read_up_to(
    stream: &mut (impl Stream<Item = Result<Bytes>> + Unpin),
    buffer: &mut Vec<u8>,
    length: u64,
) -> Result<()> {
    while (buffer.len() as u64) < length
        && let Some(bytes) = stream.try_next().await?
    {
        buffer.extend_from_slice(&bytes);
    }
    Ok(())
}

/// The first bytes of a body, and the whole body.
async fn peek(mut body: Chunks<'_>) -> Result<(Bytes, Chunks<'_>)> {
    let mut head = Vec::new();
    read_up_to(&mut body, &mut head, SNIFF_BYTES as u64).await?;
    let head = Bytes::from(head);
    Ok((head.clone(), stream::iter([Ok(head)]).chain(body).boxed()))
}

/// A text's first character that is not blank.
fn opening(bytes: &[u8]) -> Option<char> {
    text::decode_lossy(&bytes[..bytes.len().min(1024)]).trim_start().chars().next()
}

fn is_json_or_xml(bytes: &[u8]) -> bool {
    matches!(opening(bytes), Some('{' | '<'))
}
