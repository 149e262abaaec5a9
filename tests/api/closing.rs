use hashkv::{ErrorKind, Reader, Writer};

use crate::{assert_fails, new_store};

#[test]
fn only_the_handle_that_opened_a_store_closes_it() {
    let (_folder, db) = new_store("");
    let users = db.namespace("users").unwrap();
    users.close().unwrap();
    db.namespace("").unwrap().close().unwrap();
    users.put(b"ann", b"31").unwrap();

    db.clone().close().unwrap();
    assert_fails(users.get(b"ann"), ErrorKind::Closed, "store");
}

#[test]
fn only_the_handle_that_took_a_snapshot_closes_it() {
    let (_folder, db) = new_store("");
    let snapshot = db.namespace("users").unwrap().snapshot().unwrap();
    let carts = snapshot.namespace("carts").unwrap();
    carts.close();
    assert_eq!(carts.count().unwrap(), 0);

    snapshot.close();
    assert_fails(carts.count(), ErrorKind::Closed, "snapshot");
}

#[test]
fn only_the_handle_that_began_a_transaction_closes_it() {
    let (_folder, db) = new_store("");
    let transaction = db.transaction().unwrap();
    let users = transaction.namespace("users").unwrap();
    users.close();
    users.put(b"ann", b"31").unwrap();

    transaction.close();
    assert_fails(users.commit(), ErrorKind::Closed, "transaction");
    assert!(db.namespaces().unwrap().is_empty());
}
