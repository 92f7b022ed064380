//! One connection to the broker. It trusts no session: when it ends, all that it held is gone.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use rumqttc::{
    AsyncClient, Event, EventLoop, LastWill, MqttOptions, Outgoing, Packet, QoS,
    SubscribeReasonCode,
};
use tokio::{
    sync::mpsc,
    time::{self, Instant},
};
use tokio_util::task::AbortOnDropHandle;

use super::transport::{self, explain};
use crate::{
    config::{Access, Broker},
    domain::{Error, Result},
};

/// MQTT's own limit. With a lower one, a large retained message would end every connection.
const LARGEST_PACKET: usize = 256 << 20;
/// The most that Azure Event Grid takes. AWS IoT Core takes 1200 s.
const LONGEST_KEEP_ALIVE: Duration = Duration::from_secs(1160);
/// Both allow a client one connection a second.
const BETWEEN_CONNECTIONS: Duration = Duration::from_secs(1);
const QUEUED_REQUESTS: usize = 4096;
const QUEUED_NOTICES: usize = 16;

pub struct Dialer {
    options: MqttOptions,
    pub broker: Broker,
    /// The broker and any proxy, for errors.
    route: String,
    section: &'static str,
    /// When the last attempt to connect ended.
    attempted_at: Mutex<Option<Instant>>,
}

impl Dialer {
    /// A `client_id` in the settings takes the place of `usual_id`.
    pub fn new(settings: &Access, usual_id: String) -> Result<Self> {
        let broker = &settings.broker;
        let client_id = match &settings.client_id {
            Some(chosen) => chosen.0.clone(),
            None => usual_id,
        };
        let mut options = transport::options(settings, client_id)?;
        options
            .set_keep_alive(settings.keep_alive.min(LONGEST_KEEP_ALIVE))
            .set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET);
        let (user, password) = broker.login.clone().unzip();
        if let Some(user) = settings.username.clone().or(user) {
            options.set_credentials(
                user,
                settings.password.as_ref().or(password.as_ref()).map_or("", |it| it.reveal()),
            );
        }
        let route = match &settings.proxy {
            Some(proxy) => format!("{broker} through {proxy}"),
            None => broker.to_string(),
        };
        Ok(Self {
            options,
            broker: broker.clone(),
            route,
            section: settings.section,
            attempted_at: Mutex::default(),
        })
    }

    /// The broker retains `will` on its topic if the connection breaks.
    pub async fn connect<T>(&self, will: Option<(String, &str)>) -> Result<Link<T>> {
        let mut options = self.options.clone();
        if let Some((topic, payload)) = will {
            options.set_last_will(LastWill::new(topic, payload, QoS::AtLeastOnce, true));
        }
        let patience = options.keep_alive().as_secs().max(5);
        let (client, mut events) = AsyncClient::new(options, QUEUED_REQUESTS);
        events.network_options.set_connection_timeout(patience).set_tcp_nodelay(true);
        let attempted_at = *self.attempted_at.lock();
        if let Some(at) = attempted_at {
            time::sleep_until(at + BETWEEN_CONNECTIONS).await;
        }
        let connected = events.poll().await;
        *self.attempted_at.lock() = Some(Instant::now());
        connected.map_err(|error| {
            explain(error, self.section).within(format!("cannot connect to {}", self.route))
        })?;
        let (sender, notices) = mpsc::channel(QUEUED_NOTICES);
        let driver = AbortOnDropHandle::new(tokio::spawn(drive(events, sender, self.section)));
        Ok(Link { client, notices, unconfirmed: VecDeque::new(), _driver: driver })
    }
}

/// rumqttc's loop must not be cancelled halfway, so it gets a task of its own.
async fn drive(mut events: EventLoop, notices: mpsc::Sender<Result<Event>>, section: &str) {
    loop {
        let event = events.poll().await.map_err(|error| explain(error, section));
        // On a slow line the answer to a ping waits behind other packets, which show life as well.
        if let Ok(Event::Incoming(_)) = &event {
            events.state.await_pingresp = false;
        }
        let ended = event.is_err();
        if notices.send(event).await.is_err() || ended {
            return;
        }
    }
}

pub enum Notice<T> {
    Message {
        topic: String,
        payload: Bytes,
    },
    /// The broker has taken this message, and all before it.
    Delivered(T),
    SubscriptionRefused,
}

struct Unconfirmed<T> {
    tag: T,
    packet_id: Option<u16>,
    acknowledged: bool,
}

pub struct Link<T> {
    client: AsyncClient,
    notices: mpsc::Receiver<Result<Event>>,
    unconfirmed: VecDeque<Unconfirmed<T>>,
    _driver: AbortOnDropHandle<()>,
}

impl<T> Link<T> {
    pub fn subscribe(&self, filter: String) -> Result<()> {
        self.client.try_subscribe(filter, QoS::AtLeastOnce).map_err(|_| congested())
    }

    pub fn unsubscribe(&self, filter: String) -> Result<()> {
        self.client.try_unsubscribe(filter).map_err(|_| congested())
    }

    /// Only queues the message; `tag` comes back as [`Notice::Delivered`].
    pub fn publish(&mut self, topic: String, payload: Vec<u8>, retain: bool, tag: T) -> Result<()> {
        self.client
            .try_publish(topic, QoS::AtLeastOnce, retain, payload)
            .map_err(|_| congested())?;
        self.unconfirmed.push_back(Unconfirmed { tag, packet_id: None, acknowledged: false });
        Ok(())
    }

    /// Oldest first.
    pub fn in_flight(&self) -> impl ExactSizeIterator<Item = &T> {
        self.unconfirmed.iter().map(|it| &it.tag)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Notice<T>> {
        loop {
            if let Some(delivered) = self.unconfirmed.pop_front_if(|it| it.acknowledged) {
                return Ok(Notice::Delivered(delivered.tag));
            }
            match self.notices.recv().await.ok_or_else(congested)?? {
                // Packet ids are given out in the order of `publish`, which is how they are matched.
                Event::Outgoing(Outgoing::Publish(id)) => {
                    self.unconfirmed
                        .iter_mut()
                        .filter(|it| it.packet_id.is_none())
                        .take(1)
                        .for_each(|it| it.packet_id = Some(id));
                }
                Event::Incoming(Packet::PubAck(ack)) => {
                    let matching = self
                        .unconfirmed
                        .iter_mut()
                        .filter(|it| !it.acknowledged && it.packet_id == Some(ack.pkid));
                    matching.take(1).for_each(|it| it.acknowledged = true);
                }
                Event::Incoming(Packet::Publish(it)) => {
                    return Ok(Notice::Message { topic: it.topic, payload: it.payload });
                }
                Event::Incoming(Packet::SubAck(it))
                    if it.return_codes.contains(&SubscribeReasonCode::Failure) =>
                {
                    return Ok(Notice::SubscriptionRefused);
                }
                _ => {}
            }
        }
    }

    /// Leaves politely, so that the broker does not publish the will.
    pub async fn close(mut self) {
        if self.client.try_disconnect().is_ok() {
            let _ =
                time::timeout(Duration::from_secs(1), async { while self.next().await.is_ok() {} })
                    .await;
        }
    }
}

fn congested() -> Error {
    Error::internal("the connection to the broker is closed or congested")
}

/// Waits longer after each failure, with jitter so that a site's gateways do not return as one.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(250);
    const LONGEST: Duration = Duration::from_secs(30);

    pub async fn wait(&mut self) {
        let longest = Self::FIRST.saturating_mul(1 << self.failures.min(16)).min(Self::LONGEST);
        self.failures = self.failures.saturating_add(1);
        time::sleep(longest.mul_f64(rand::random_range(0.5..=1.0))).await;
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}
