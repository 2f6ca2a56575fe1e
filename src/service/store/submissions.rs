//! Upserts as upstream's status route reports them: pending until the first ack.

use rusqlite::params;

use super::{Result, Store, signed};
use crate::{
    support::clock,
    wire::{ANSWER_WINDOW, Ack, Message},
};

pub(in crate::service) struct Submission {
    pub time_ms: i64,
    pub status: String,
    pub error: Option<String>,
    pub config: Option<String>,
}

impl Store {
    /// Does nothing if the id is known, unless as one that Kafka was thought not to have taken.
    pub fn add_submission(
        &self,
        reference: &str,
        config: Option<&str>,
        time_ms: i64,
    ) -> Result<()> {
        let sql = "INSERT INTO submissions (reference, time_ms, status, config)
             VALUES (?1, ?2, 'pending', ?3)
             ON CONFLICT DO UPDATE SET time_ms = ?2, status = 'pending', error = NULL,
             config = ?3
             WHERE config IS NULL AND ?3 IS NOT NULL";
        self.write(sql, params![reference, time_ms, config])?;
        self.trim_submissions()
    }

    fn trim_submissions(&self) -> Result<()> {
        let sql =
            "DELETE FROM submissions WHERE number <= (SELECT max(number) FROM submissions) - ?1";
        self.write(sql, [signed(self.history_limit)]).map(drop)
    }

    /// Does nothing if the id is known, since its record has then been read.
    pub fn add_failed_submission(&self, reference: &str, error: &str, time_ms: i64) -> Result<()> {
        let sql = "INSERT INTO submissions (reference, time_ms, status, error)
            VALUES (?1, ?2, 'failure', ?3) ON CONFLICT DO NOTHING";
        self.write(sql, params![reference, time_ms, error])?;
        self.trim_submissions()
    }

    /// The first ack decides, if it comes in time.
    pub fn answer_submission(&self, ack: &Message, time_ms: i64) -> Result<()> {
        let sql = "SELECT number FROM submissions WHERE reference = ?1 AND status = 'pending'
            AND time_ms >= ?2";
        let pending = self.one(
            sql,
            params![ack.reference, time_ms - clock::millis(ANSWER_WINDOW)],
            |row| row.get::<_, i64>(0),
        )?;
        let Some((number, answer)) = pending.and_then(|number| Some((number, Ack::of(ack)?)))
        else {
            return Ok(());
        };
        let sql = "UPDATE submissions SET status = ?2, error = ?3 WHERE number = ?1";
        self.write(sql, params![number, answer.outcome.as_str(), answer.error])
            .map(drop)
    }

    pub fn submission(&self, reference: &str, now_ms: i64) -> Result<Option<Submission>> {
        let window = clock::millis(ANSWER_WINDOW);
        self.one(
            "SELECT time_ms, status, error, config FROM submissions WHERE reference = ?1",
            [reference],
            |row| {
                let stored = Submission {
                    time_ms: row.get(0)?,
                    status: row.get(1)?,
                    error: row.get(2)?,
                    config: row.get(3)?,
                };
                if stored.status != "pending" || now_ms - stored.time_ms <= window {
                    return Ok(stored);
                }
                let error = Some(format!("Config update timed out after {window} ms."));
                Ok(Submission {
                    status: "failure".into(),
                    error,
                    config: None,
                    ..stored
                })
            },
        )
    }
}
