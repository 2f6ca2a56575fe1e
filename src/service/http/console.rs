//! The console's files, embedded. They hold no data, so they need no token.

use axum::{Router, http::header, routing::get};

macro_rules! files {
    ($($content_type:literal: $($name:literal),*;)*) => {
        [$($((concat!("/console/", $name), $content_type, include_str!(concat!("../console/", $name)))),*),*]
    };
}

pub(super) fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let page = (
        "/",
        "text/html; charset=utf-8",
        include_str!("../console/index.html"),
    );
    let files = files! {
        "text/css; charset=utf-8": "style.css";
        "image/svg+xml": "icon.svg";
        "text/javascript; charset=utf-8": "api.js", "app.js", "catalog.js", "confirmation.js",
            "controls.js", "diff.js", "dom.js", "editor.js", "files.js", "fleet.js", "history.js",
            "instances.js", "keys.js", "pager.js", "plot.js", "readings.js", "review.js", "sensors.js",
            "stages.js", "table.js", "trial_choice.js", "trials.js", "url.js", "writes.js";
    };
    files
        .into_iter()
        .chain([page])
        .fold(Router::new(), |router, (path, content_type, content)| {
            router.route(
                path,
                get(move || async move { ([(header::CONTENT_TYPE, content_type)], content) }),
            )
        })
}
