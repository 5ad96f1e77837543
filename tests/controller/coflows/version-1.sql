-- A database as schema version 1 wrote it. Every later version must open it, so never change this file.
PRAGMA application_id = 1131369026;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE coflows (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    state TEXT NOT NULL,
    ended_s REAL,
    flow_count INTEGER NOT NULL,
    summary TEXT NOT NULL,
    record TEXT NOT NULL
);
INSERT INTO "coflows" VALUES(1,'fb02c5e07582',NULL,'completed',1.00334999999999695317e+03,1,'{"id": "fb02c5e07582", "name": null, "state": "completed", "reason": null, "algorithm": "corba-fast", "cct_s": 0.8623342350515465, "lower_bound_s": 0.8623342350515464, "solve_s": 0.001300128000366385, "bottleneck_links": [0, 29, 32, 57, 64, 67], "measured_cct_s": 0.8233344577313346, "registered_unix_s": 1001.4999999999986, "flow_count": 1, "bytes": 100000000, "delivered_bytes": 100000000}','{"id":"fb02c5e07582","name":null,"algorithm":"corba-fast","registered_s":1001.4999999999986,"idempotency_key":null,"fingerprint":"","state":"completed","reason":null,"cct_s":0.8623342350515465,"lower_bound_s":0.8623342350515464,"relaxed_cct_s":null,"solve_s":0.001300128000366385,"bottlenecks":[[[1,5],false],[[15,2],false],[[9,3],false],[[17,4],false],[[1,2],true],[[8,3],false]],"bottleneck_links":[0,29,32,57,64,67],"started_s":1001.5499999999986,"ended_s":1003.349999999997,"measured_cct_s":0.8233344577313346,"waited_s":0.0,"idle_s":0.8249999999992497,"unrouted_s":0.0,"flows":[{"match":["10.0.0.2","10.0.0.31","tcp",null,null],"size_bytes":100000000,"id":"first","serial":1700978976,"hops":[[1,2,5],[9,1,3],[17,1,4],[15,3,2],[8,5,3]],"links":[64,0,32,57,29,67],"routed":true,"rate_bps":969999999.9999999,"finish_s":0.8623342350515465,"meter_id":2050,"queue_id":null,"queued_hops":[],"progress":{"payload_bytes":100000000.0,"ceiling_bytes":100828756.0,"unseen_bytes":0.0,"packets":69063,"wire_bytes":104558158,"read_s":1003.324999999997,"moved_s":1002.4999999999977,"end_s":1002.3733344577299,"sent_s":1002.4999999999977,"sure_s":0.0,"blind":false,"line_bps":1000000000.0,"allowance_bytes":0.0},"done":true}]}');
INSERT INTO "coflows" VALUES(5,'a6309a766392','kept','active',NULL,1,'{"id": "a6309a766392", "name": null, "state": "active", "reason": null, "algorithm": "corba-fast", "cct_s": 86.23341152989691, "lower_bound_s": 86.23341152989691, "solve_s": 0.0017094350000661507, "bottleneck_links": [0, 29, 32, 57, 64, 71], "measured_cct_s": null, "registered_unix_s": 1004.5499999999959, "flow_count": 1, "bytes": 10000000000, "delivered_bytes": 100000000}','{"id":"a6309a766392","name":null,"algorithm":"corba-fast","registered_s":1004.5499999999959,"idempotency_key":"kept","fingerprint":"860d7ae083c1a15dbcd0169dd1d4fcd8abf085922379bb2c194dcd94e8d75dda","state":"active","reason":null,"cct_s":86.23341152989691,"lower_bound_s":86.23341152989691,"relaxed_cct_s":null,"solve_s":0.0017094350000661507,"bottlenecks":[[[1,5],false],[[15,2],false],[[9,3],false],[[17,4],false],[[1,1],true],[[8,4],false]],"bottleneck_links":[0,29,32,57,64,71],"started_s":1004.5999999999958,"ended_s":null,"measured_cct_s":null,"waited_s":0.0,"idle_s":5.224999999995248,"unrouted_s":0.0,"flows":[{"match":["10.0.0.1","10.0.0.32","tcp",null,5001],"size_bytes":10000000000,"id":null,"serial":1700978977,"hops":[[1,1,5],[9,1,3],[17,1,4],[15,3,2],[8,5,4]],"links":[64,0,32,57,29,71],"routed":true,"rate_bps":969999999.9999999,"finish_s":86.23341152989691,"meter_id":2051,"queue_id":null,"queued_hops":[],"progress":{"payload_bytes":100000000.0,"ceiling_bytes":100828732.0,"unseen_bytes":0.0,"packets":69061,"wire_bytes":104558026,"read_s":1009.924999999991,"moved_s":1004.6999999999957,"end_s":1004.6999999999957,"sent_s":null,"sure_s":0.0,"blind":false,"line_bps":1000000000.0,"allowance_bytes":0.0},"done":false}]}');
CREATE INDEX by_end ON coflows (ended_s, flow_count);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('coflows',8);
COMMIT;
