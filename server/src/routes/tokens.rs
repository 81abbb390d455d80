//! `/v1/tokens`: issuing, changing and revoking tokens. All of it is for administrators.

use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, StatusCode};
use plait_cluster::{FIRST_TOKEN, Grant, Kind, Level, Names, Token, Transaction};
use plait_core::{Error, Limits, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::catalog::Paging;
use crate::api::{Json, Listing, Path, Query, Reply, Routes, Server, page_size, routes};

/// Each request reads and searches its token's grants.
const MAX_GRANTS: usize = 256;
const MAX_NAME_BYTES: usize = 128;
const MODELS: [(GrantModel, Kind); 4] = [
    (GrantModel::Collection, Kind(b'c')),
    (GrantModel::Table, Kind(b't')),
    (GrantModel::Graph, Kind(b'g')),
    (GrantModel::Rdf, Kind(b'r')),
];

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(list_tokens))
        .write(routes!(create_token))
        .read(routes!(describe_token))
        .write(routes!(change_token, revoke_token))
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum GrantLevel {
    Read,
    Write,
    Admin,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum GrantModel {
    Collection,
    Table,
    Graph,
    Rdf,
}

/// Has either a `name` or a `prefix`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenGrant {
    level: GrantLevel,
    /// Every model, unless given.
    #[serde(skip_serializing_if = "Option::is_none")]
    model: Option<GrantModel>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// Every name that starts with this, which may be empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    /// With the model `table`: only this column family.
    #[serde(skip_serializing_if = "Option::is_none")]
    family: Option<String>,
}

impl TokenGrant {
    fn parse(self, limits: &Limits) -> Result<Grant> {
        let names = match (self.name, self.prefix) {
            (Some(name), None) => Names::Exactly(name),
            (None, Some(prefix)) => Names::StartingWith(prefix),
            _ => {
                let detail = r#"give either a name or a prefix; "prefix": "" is every name"#;
                return Err(Error::bad_request(detail));
            }
        };
        let level = match self.level {
            GrantLevel::Read => Level::Read,
            GrantLevel::Write => Level::Write,
            GrantLevel::Admin => Level::Admin,
        };
        let kind = MODELS.iter().find(|(model, _)| self.model == Some(*model)).map(|pair| pair.1);
        let grant = Grant { level, kind, names, family: self.family };
        grant.check(limits).map(|()| grant)
    }

    fn of(Grant { level, kind, names, family }: Grant) -> Self {
        let level = match level {
            Level::Read => GrantLevel::Read,
            Level::Write => GrantLevel::Write,
            Level::Admin => GrantLevel::Admin,
        };
        let model = MODELS.iter().find(|(_, known)| kind == Some(*known)).map(|pair| pair.0);
        let (name, prefix) = match names {
            Names::Exactly(name) => (Some(name), None),
            Names::StartingWith(prefix) => (None, Some(prefix)),
        };
        Self { level, model, name, prefix, family }
    }
}

fn parse_grants(grants: Vec<TokenGrant>, limits: &Limits) -> Result<Vec<Grant>> {
    if grants.len() > MAX_GRANTS {
        let detail = format!("a token has at most {MAX_GRANTS} grants: use prefixes");
        return Err(Error::limit_exceeded(detail));
    }
    let parse = |(index, grant): (usize, TokenGrant)| {
        grant.parse(limits).map_err(|error| error.at(format_args!("grants[{index}]")))
    };
    grants.into_iter().enumerate().map(parse).collect()
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenDescription {
    /// Letters, digits and `_-.@`.
    name: String,
    grants: Vec<TokenGrant>,
}

impl TokenDescription {
    fn of(Token { name, grants, .. }: Token) -> Self {
        Self { name, grants: grants.into_iter().map(TokenGrant::of).collect() }
    }
}

#[derive(Serialize, ToSchema)]
struct TokenIssued {
    name: String,
    grants: Vec<TokenGrant>,
    /// What requests send. It is not stored, and cannot be shown again.
    secret: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenChange {
    grants: Vec<TokenGrant>,
}

#[derive(Serialize, ToSchema)]
struct TokenList {
    tokens: Vec<TokenDescription>,
    /// Null on the last page.
    cursor: Option<String>,
}

/// Issues a token.
#[utoipa::path(post, path = "/v1/tokens", request_body = TokenDescription,
    responses((status = 201, description = "Issued.", body = TokenIssued)))]
async fn create_token(
    transaction: Transaction,
    headers: HeaderMap,
    Json(TokenDescription { name, grants }): Json<TokenDescription>,
) -> Reply {
    check_new_name(&name)?;
    let grants = parse_grants(grants, transaction.limits())?;
    if transaction.caller().name().is_none() {
        let detail = "this cluster is open to all: start a node with PLAIT_ADMIN_TOKEN first";
        return Err(Error::unsupported(detail).into());
    }
    if headers.contains_key("idempotency-key") {
        let detail = "a reply with a secret is never stored, so it cannot be repeated: leave out \
                      the Idempotency-Key";
        return Err(Error::unsupported(detail).into());
    }
    if transaction.token(&name).await?.is_some() {
        return Err(Error::duplicate_key(format!("there is already a token {name:?}")).into());
    }
    let (token, secret) = Token::generate(name, grants)?;
    transaction.put_token(&token).await?;
    let TokenDescription { name, grants } = TokenDescription::of(token);
    let issued = Json(TokenIssued { name, grants, secret });
    Ok((StatusCode::CREATED, [(CACHE_CONTROL, "no-store")], issued).into_response())
}

/// Names appear in logs and on terminals, so they are kept plain.
fn check_new_name(name: &str) -> Result<()> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.@".contains(&byte));
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Error::bad_request(format!(
            "a token's name is 1 to {MAX_NAME_BYTES} letters, digits or characters of _-.@"
        )));
    }
    if name == FIRST_TOKEN {
        return Err(Error::bad_request(format!("the name {name:?} is that of PLAIT_ADMIN_TOKEN")));
    }
    Ok(())
}

/// Lists tokens in the byte order of their names.
#[utoipa::path(get, path = "/v1/tokens", params(Paging),
    responses((status = 200, description = "One page.", body = TokenList)))]
async fn list_tokens(
    transaction: Transaction,
    Query(paging): Query<Paging>,
) -> Reply<Json<TokenList>> {
    let (limit, listing) = (page_size(paging.limit)?, Listing::new(&"tokens"));
    let after = listing.resume(&transaction, paging.cursor.as_deref()).await?.unwrap_or_default();
    let after = String::from_utf8_lossy(&after);
    let mut tokens = transaction.tokens(&after, limit.saturating_add(1)).await?;
    let cursor = (tokens.len() > limit)
        .then(|| listing.cursor(&transaction, tokens[limit - 1].name.as_bytes()));
    tokens.truncate(limit);
    Ok(Json(TokenList { tokens: tokens.into_iter().map(TokenDescription::of).collect(), cursor }))
}

/// Reads a token's grants.
#[utoipa::path(get, path = "/v1/tokens/{token}", params(("token" = String, Path, description = "Its name.")),
    responses((status = 200, description = "The token.", body = TokenDescription)))]
async fn describe_token(
    transaction: Transaction,
    Path(name): Path<String>,
) -> Reply<Json<TokenDescription>> {
    Ok(Json(TokenDescription::of(transaction.token(&name).await?.ok_or_else(absent)?)))
}

/// Replaces a token's grants. Its secret stays.
#[utoipa::path(put, path = "/v1/tokens/{token}", params(("token" = String, Path, description = "Its name.")),
    request_body = TokenChange,
    responses((status = 200, description = "In force.", body = TokenDescription)))]
async fn change_token(
    transaction: Transaction,
    Path(name): Path<String>,
    Json(TokenChange { grants }): Json<TokenChange>,
) -> Reply<Json<TokenDescription>> {
    let mut token = transaction.token(&name).await?.ok_or_else(absent)?;
    if name == FIRST_TOKEN {
        let detail = "the token of PLAIT_ADMIN_TOKEN always has admin on everything";
        return Err(Error::constraint_violated(detail).into());
    }
    token.grants = parse_grants(grants, transaction.limits())?;
    transaction.put_token(&token).await?;
    Ok(Json(TokenDescription::of(token)))
}

/// Revokes a token, on every node.
#[utoipa::path(delete, path = "/v1/tokens/{token}", params(("token" = String, Path, description = "Its name.")),
    responses((status = 204, description = "Revoked.")))]
async fn revoke_token(
    State(server): State<Server>,
    transaction: Transaction,
    Path(name): Path<String>,
) -> Reply<StatusCode> {
    if name == FIRST_TOKEN && server.node.has_first_token() {
        let detail =
            "a node honours its own PLAIT_ADMIN_TOKEN: restart every node without it first";
        return Err(Error::constraint_violated(detail).into());
    }
    match transaction.revoke_token(&name).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(absent().into()),
    }
}

/// The name is not repeated, since it may be a secret that was given in its place.
fn absent() -> Error {
    Error::not_found("there is no token of this name")
}
