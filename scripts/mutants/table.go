package main

// catch is a test, and the predicates that it needs: it fails when one of always
// is always true, or one of never is never true. A predicate is named by the
// declaration that it is in and its text, without table aliases.
type catch struct {
	test          string
	always, never []string
}

var catches = []catch{
	{
		test: "TestAClaimIsLiveByItsFirstLeaseOrItsOwnRenewal",
		always: []string{
			"claimIsLive: status IS NULL", "claimIsLive: owner = owner",
			"claimIsLive: lease_until > statement_timestamp()", "claimIsLive: lease_until > statement_timestamp() #2",
			"requestsFind: status IS NULL",
		},
		never: []string{
			"claimIsLive: lease_until > statement_timestamp()", "claimIsLive: lease_until > statement_timestamp() #2",
			"requestsFind: claimIsLive", "requestsFind: expires_at <= statement_timestamp()", "requestsFind: status IS NULL",
			"Requests: claimIsLive", "Requests: expires_at <= statement_timestamp()",
		},
	},
	{
		test:   "TestOnlyADeadOwnersClaimIsTakenOver",
		always: []string{"requestsTakeOver: status IS NULL", "requestsTakeOver: owner = @dead"},
		never:  []string{"requestsTakeOver: claimIsLive", "requestsTakeOver: owner = @owner"},
	},
	{
		test: "TestOnlyItsOwnerEndsOrRenewsAClaim",
		always: []string{
			"requestsSave: owner = @owner", "requestsSaveInTx: owner = @owner", "requestsRelease: owner = @owner",
			"requestsDisown: owner = @owner", "leasesRenew: owner = @owner",
		},
	},
	{
		test:   "TestASavedResponseIsNotReleased",
		always: []string{"requestsRelease: status IS NULL", "requestsDisown: status IS NULL"},
	},
	{
		test:   "TestAFetchGetsTheResponseThatWasFoundOrNone",
		always: []string{"requestsFetch: owner = @owner", "requestsFetch: status IS NOT NULL"},
	},
	{
		test: "TestADeletionTestsItsRuleOnTheRowAsItIs",
		always: []string{
			"requestsDelete: expires_at <= statement_timestamp()", "requestsDelete: status IS NULL", "requestsDelete: status IS NOT NULL",
		},
		never: []string{"requestsDelete: claimIsLive"},
	},
	{
		test:   "TestASweepListsWhatExpiredSinceItsLastStep",
		always: []string{"ExpiredRequests: expires_at >= $1::timestamptz", "ExpiredRequests: expires_at <= statement_timestamp()"},
	},
	{test: "TestLiveLeasesDoNotUseUpASweep", always: []string{"leasesSweep: lease_until < statement_timestamp() #2"}},
	{test: "TestALeaseThatIsRenewedDuringASweepStays", always: []string{"leasesSweep: lease_until < statement_timestamp()"}},

	{
		test:   "TestOnlyTheUnknownAttemptThatWasSeenIsSettled",
		always: []string{"actionsSettle: owner = @previous", "actionsSettle: lease_until IS NULL", "actionsSettle: receipt_id IS NULL"},
	},
	{
		test:   "TestOnlyItsOwnerRenewsAnIntentThatHasNotEnded",
		always: []string{"actionsRenew: owner = @owner", "actionsRenew: lease_until IS NOT NULL"},
	},
	{
		test:   "TestASuccessEndsOnlyItsOwnIntent",
		always: []string{"succeed: owner <> owner", "succeed: owner <> owner #2"},
		never:  []string{"succeed: owner <> owner", "succeed: owner <> owner #2"},
	},
	{
		test:   "TestTheDigestsAreThoseOfTheFirstSuccess",
		always: []string{"actionsSucceed: receipt_id IS NULL", "actionsSucceed: receipt_id IS NULL #2"},
	},
	{
		test:   "TestAFailureEndsOnlyItsOwnIntentAndFreesNoAppliedKey",
		always: []string{"endIntent: owner = @owner", "endIntent: owner = @owner #2", "endIntent: receipt_id IS NULL"},
		never:  []string{"endIntent: receipt_id IS NOT NULL"},
	},
	{
		test: "TestOnlyTheLapsedIntentThatWasSeenIsExpired",
		always: []string{
			"actionsExpire: owner = @owner", "actionsExpire: lease_until <= statement_timestamp()",
			"actionsExpire: receipt_id IS NULL", "actionsExpire: receipt_id IS NULL #2",
		},
	},
	{
		test: "TestAnActionIsLapsedOrUnknownByItsLeaseAndItsReceipt",
		always: []string{
			"isLapsed: lease_until <= statement_timestamp()", "isUnknown: receipt_id IS NULL", "LapsedAround: isLapsed",
			"Lapsed: receipt_id IS NULL", "Lapsed: isLapsed", "Unknowns: isUnknown", "actions: isUnknown", "CountUnknowns: isUnknown",
		},
		never: []string{"isUnknown: lease_until IS NULL", "isUnknown: isLapsed"},
	},
	{test: "TestOnlyNotAppliedFreesACallsKey", always: []string{"receiptsDedup: receipt_id IS NOT NULL"}},

	{
		test: "TestOnlyADuePlanWithoutALiveOwnerIsListedAndTaken",
		always: []string{
			"hasNoOwner: lease_until <= statement_timestamp()", "planColumns: hasNoOwner",
			"plansDue: due_at <= statement_timestamp()", "plansDue: hasNoOwner",
			"plansTake: due_at <= statement_timestamp()", "plansTake: lease_until <= statement_timestamp()",
		},
		never: []string{
			"hasNoOwner: owner IS NULL", "hasNoOwner: lease_until <= statement_timestamp()",
			"plansTake: owner IS NULL", "plansTake: lease_until <= statement_timestamp()",
		},
	},
	{
		test:   "TestOnlyADeadOwnerCostsAPlanAnAttempt",
		always: []string{"plansTake: owner <> @owner"},
		never:  []string{"plansTake: owner <> @owner", "plansTake: owner = @owner"},
	},
	{test: "TestOnlyItsOwnerRenewsOrAdvancesAPlan", always: []string{"plansRenew: owner = @owner", "plansAdvance: owner = @owner"}},
	{
		test:   "TestAPlanIsNotCancelledUnderALiveOwnerOrOnceDone",
		always: []string{"plansCancel: hasNoOwner", "plansCancel: state IN ('pending', 'stuck')"},
	},
	{
		test:   "TestAPlanResumesOnlyWhenItsKeyIsSettled",
		always: []string{"awaitsNothing: receipt_id IS NULL", "plansResume: awaitsNothing", "SettledKeys: awaitsNothing"},
	},
	{
		test: "TestOnlyAStuckPlanWithPayloadsIsRetriedOrErased",
		always: []string{
			"plansRetry: state = 'stuck'", "plansRetry: payloads IS NOT NULL", "planColumns: payloads IS NOT NULL",
			"StuckWithPayloads: state = 'stuck'", "StuckWithPayloads: payloads IS NOT NULL",
			"ErasePlans: state = 'stuck'", "ErasePlans: payloads IS NOT NULL",
		},
	},

	{
		test:   "TestALateReceiptGetsAPlaceAndNoneGetsTwo",
		always: []string{"feedExtend: (at, id) <= (latest_at, latest_id)", "Copy: NOT copied"},
		never:  []string{"feedExtend: (at, id) <= (latest_at, latest_id)"},
	},
	{test: "TestABatchThatIsCopiedMeanwhileIsNotCopiedAgain", always: []string{"copy: NOT copied"}},
	{test: "TestAReceiptIsErasedOnce", always: []string{"Unerased: erased_at IS NULL", "Erase: erased_at IS NULL"}},
	{test: "TestAReceiptWithAReasonOrWithoutAPlaceIsNotPruned", always: []string{"Prunable: reason IS NULL"}, never: []string{"Prune: id = id"}},
}

// codeMutant is a change to Go in the ledger or its store. before, with its switch
// for the %s, is put ahead of anchor.
type codeMutant struct{ name, test, anchor, before string }

var codeMutants = []codeMutant{
	{
		name: "Save: a deferred save does not keep its lease", test: "TestAProcessNeverTakesOverFromItsDeferredSave",
		anchor: "l.writeLater(max(c.ttl", before: "if %s { c.lease.Stop() }; ",
	},
	{
		name: "SaveResponseInTx: any owner will do", test: "TestATransactionCannotSaveAClaimThatIsGone",
		anchor: "owner != c.Owner", before: "!%s && ",
	},
}
