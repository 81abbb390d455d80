//! Requests with the headers that a browser sends for a page of another site.

use plait_tests::{Api, Cluster};

use super::{ADMIN_TOKEN, ALLOWED_ORIGIN, forbidden, one_node};

/// Any user, and [`ADMIN_TOKEN`].
const BASIC: &str = "Basic bWU6dGhlLWFkbWluaXN0cmF0b3JzLW93bi1zZWNyZXQ=";

#[tokio::test]
async fn a_server_without_tokens_refuses_foreign_pages_and_names() {
    let flags = ["--allow-origins", ALLOWED_ORIGIN, "--allow-hosts", "db.test"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let (api, document) = (cluster.api(), "/v1/collections/a/docs/1");
    let own = api.url();
    for page in ["https://evil.test", "null", "http://localhost:1", "https://app.test.evil.test"] {
        forbidden(api.put(document, "{}").header("origin", page), "allow_origins").await;
        let preflight = api.request("OPTIONS", document).header("origin", page);
        forbidden(preflight.header("access-control-request-method", "PUT"), "allow_origins").await;
    }
    for host in
        ["evil.test:7420", "localhost.evil.test", "127.0.0.1.evil.test", "db.test.evil.test"]
    {
        // A page that has pointed its own name at this server is of the same origin.
        let rebound = api.put(document, "{}").header("host", host);
        forbidden(rebound.header("origin", format!("http://{host}")), "allow_hosts").await;
        forbidden(api.get("/health").header("host", host), "allow_hosts").await;
    }
    forbidden(api.get(document).header("sec-fetch-site", "cross-site"), "another site").await;
    let pretending = api.with_token(Some("any")).put(document, "{}");
    forbidden(pretending.header("origin", "https://evil.test"), "allow_origins").await;
    api.get(document).await.expect(404);

    api.get("/openapi.json").header("sec-fetch-site", "cross-site").await.ok();
    let same = api.put(document, "{}").header("origin", own).await.ok();
    assert!(!same.headers.contains_key("access-control-allow-origin"));
    for host in ["LOCALHOST", "localhost:7420", "[::1]:7420", "10.0.0.1", "db.test:80"] {
        api.get(document).header("host", host).await.ok();
    }
    an_allowed_page_may_read_replies(&api, 404).await;
}

async fn an_allowed_page_may_read_replies(api: &Api, status: u16) {
    let path = "/v1/collections/absent/docs/1";
    let preflight = api.request("OPTIONS", path).header("origin", ALLOWED_ORIGIN);
    let preflight = preflight.header("access-control-request-method", "PUT");
    let granted = preflight.header("access-control-request-headers", "authorization");
    let granted = granted.await.expect(204);
    assert_eq!(granted.header("access-control-allow-methods"), "PUT");
    assert_eq!(granted.header("access-control-allow-headers"), "authorization");
    for reply in [granted, api.get(path).header("origin", ALLOWED_ORIGIN).await.expect(status)] {
        assert_eq!(reply.header("access-control-allow-origin"), ALLOWED_ORIGIN);
        assert!(!reply.headers.contains_key("access-control-allow-credentials"));
    }
}

#[tokio::test]
async fn a_password_that_a_browser_resends_is_no_use_to_a_foreign_page() {
    let api = one_node().await.api().with_token(None);
    let with_password = || api.get("/v1/cluster").header("authorization", BASIC);
    with_password().await.ok();
    with_password().header("origin", api.url()).await.ok();
    forbidden(with_password().header("origin", "https://evil.test"), "allow_origins").await;
    forbidden(with_password().header("sec-fetch-site", "same-site"), "allow_origins").await;
    let bearer = api.get("/v1/cluster").header("authorization", format!("bearer {ADMIN_TOKEN}"));
    bearer.header("host", "db.test").header("origin", "https://proxy.test").await.ok();
    for malformed in ["Basic", "Basic !", "Basic dXNlcg==", "Bearer", "Bearer ", ADMIN_TOKEN] {
        api.get("/v1/cluster").header("authorization", malformed).await.expect(401);
    }

    for (mode, challenges) in [("navigate", 2), ("cors", 1)] {
        let refused = api.get("/v1/cluster").header("sec-fetch-mode", mode).await.expect(401);
        assert_eq!(refused.headers.get_all("www-authenticate").iter().count(), challenges);
    }
    an_allowed_page_may_read_replies(&api, 401).await;
}
